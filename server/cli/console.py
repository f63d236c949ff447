"""What all commands share: output, failure and the configuration argument."""

from pathlib import Path
from typing import Annotated, NoReturn

import typer
from rich.console import Console

USER_MISTAKE = 2
"""The exit status for a bad configuration or argument."""

DEFAULT_CONFIG = Path("tagbridge.yaml")

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file.")]
ConfigOption = Annotated[
    Path, typer.Option("--config", "-c", help="The configuration file, which names state_dir.")
]

# Text from users and devices must never be taken for markup.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def fail(message: object, status: int = USER_MISTAKE) -> NoReturn:
    typer.echo(str(message), err=True)
    raise typer.Exit(status)
