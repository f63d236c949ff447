"""The outside tools that some rows need."""

import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .bench import require

CHECKOUT = Path(__file__).parents[1]
PROGRAMS = Path(__file__).with_name("programs")
NODE_MODULES = CHECKOUT / "tests" / "interop" / "node_modules"


class Tool(NamedTuple):
    is_present: Callable[[], object]
    advice: str


def _has_libmodbus() -> bool:
    if not shutil.which("gcc"):
        return False
    source = b"#include <modbus/modbus.h>"
    return not subprocess.run(["gcc", "-E", "-"], input=source, capture_output=True).returncode


NODE_OPCUA = Tool(
    lambda: shutil.which("node") and (NODE_MODULES / "node-opcua").is_dir(),
    "node or node-opcua is missing: install Node.js, then run `npm install` in tests/interop.",
)
LIBMODBUS = Tool(
    _has_libmodbus, "gcc or libmodbus is missing: on Debian, install gcc and libmodbus-dev."
)


def build(name: str, folder: Path, *libraries: str) -> Path:
    """Compile one of the C programs into `folder`."""
    command = ["gcc", "-O2", "-o", str(folder / name), str(PROGRAMS / f"{name}.c"), *libraries]
    done = subprocess.run(command, capture_output=True, text=True)
    require(done.returncode == 0, f"cannot build {name}: {done.stderr}")
    return folder / name
