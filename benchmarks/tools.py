"""The outside tools that some rows need."""

import json
import re
import shutil
import subprocess
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from .bench import require

CHECKOUT = Path(__file__).parents[1]
PROGRAMS = Path(__file__).with_name("programs")
NODE_MODULES = CHECKOUT / "tests" / "interop" / "node_modules"


class Tool(NamedTuple):
    version: Callable[[], str | None]  # None if it is missing
    advice: str


def _node_opcua_version() -> str | None:
    package = NODE_MODULES / "node-opcua" / "package.json"
    if not (shutil.which("node") and package.exists()):
        return None
    node = subprocess.check_output(["node", "--version"], text=True).strip("v\n")
    return f"node-opcua {json.loads(package.read_text())['version']} on Node.js {node}"


def _libmodbus_version() -> str | None:
    if not shutil.which("gcc"):
        return None
    source = "#include <modbus/modbus.h>"
    done = subprocess.run(["gcc", "-E", "-dM", "-"], input=source, capture_output=True, text=True)
    found = re.search(r'LIBMODBUS_VERSION_STRING "(.*)"', done.stdout)
    return f"libmodbus {found[1]}" if found else None


NODE_OPCUA = Tool(
    _node_opcua_version,
    "node or node-opcua is missing: install Node.js, then run `npm install` in tests/interop.",
)
LIBMODBUS = Tool(
    _libmodbus_version, "gcc or libmodbus is missing: on Debian, install gcc and libmodbus-dev."
)


def peer_versions() -> str:
    libraries = [f"{name} {version(name)}" for name in ("asyncua", "pymodbus")]
    return ", ".join(filter(None, [NODE_OPCUA.version(), *libraries, LIBMODBUS.version()]))


def build(name: str, folder: Path, *libraries: str) -> Path:
    """Compile one of the C programs into `folder`."""
    command = ["gcc", "-O2", "-o", str(folder / name), str(PROGRAMS / f"{name}.c"), *libraries]
    done = subprocess.run(command, capture_output=True, text=True)
    require(done.returncode == 0, f"cannot build {name}: {done.stderr}")
    return folder / name
