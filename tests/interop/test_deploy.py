import subprocess
from pathlib import Path

from support.process import TAGBRIDGE

UNIT = Path(__file__).parents[2] / "deploy/systemd/tagbridge.service"


def analyze(*arguments):
    return subprocess.run(["systemd-analyze", *arguments], capture_output=True, text=True)


def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/tagbridge/bin/tagbridge", str(TAGBRIDGE)))
    verified = analyze("verify", unit)
    assert (verified.returncode, verified.stderr) == (0, "")
    # Exposure runs from 0 to 100; a unit with no hardening has 96.
    security = analyze("security", "--offline=true", "--threshold=25", unit)
    assert security.returncode == 0, security.stdout
