"""Runs each target under atheris, in a process of its own."""

import argparse
import multiprocessing
import os
import re
import sys
import tempfile
from pathlib import Path

from . import NAMES, opened

FINDINGS = Path("build/fuzz")
LIMITS = ["-max_len=4096", "-timeout=10", "-rss_limit_mb=1024"]


def fuzz(name, seconds, folder):
    """Never returns: libFuzzer ends the process."""
    import atheris

    os.dup2(os.open(folder / "log", os.O_WRONLY), sys.stdout.fileno())
    os.dup2(sys.stdout.fileno(), sys.stderr.fileno())
    tempfile.tempdir = str(folder)
    corpus, words = folder / "corpus", folder / "words"
    corpus.mkdir()
    with atheris.instrument_imports(include=["tagbridge"]), opened(name, folder) as target:
        for number, seed in enumerate(target.seeds):
            (corpus / str(number)).write_bytes(seed)
        escaped = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in target.words)
        words.write_text("# words\n" + "".join(f'"{word}"\n' for word in escaped))
        flags = [f"-max_total_time={seconds}", f"-artifact_prefix={FINDINGS / name}-", *LIMITS]
        atheris.Setup([name, str(corpus), f"-dict={words}", *flags], target.feed)
        atheris.Fuzz()


def survives(name, seconds):
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        log.touch()
        child = multiprocessing.Process(target=fuzz, args=(name, seconds, Path(folder)))
        child.start()
        child.join()
        output = log.read_text(errors="replace")
    done = re.search(r"Done (\d+) runs in (\d+) second", output)
    if child.exitcode or not done:
        print(output[-6000:], f"{name} failed", sep="\n", flush=True)
        return False
    print(f"{name:20} {int(done[1]):>12,} executions in {done[2]} s", flush=True)
    return True


def main():
    parser = argparse.ArgumentParser("fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"by default all: {', '.join(NAMES)}")
    parser.add_argument("--seconds", type=int, default=120, help="for each target")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="feed them just this input")
    arguments = parser.parse_args()
    if unknown := set(arguments.targets).difference(NAMES):
        parser.error(f"there is no target {min(unknown)}; choose from {', '.join(NAMES)}")
    if arguments.seconds < 1:
        parser.error("--seconds must be 1 or more")
    names = arguments.targets or NAMES
    if arguments.replay:
        for name in names:
            with tempfile.TemporaryDirectory() as folder, opened(name, Path(folder)) as target:
                target.feed(arguments.replay.read_bytes())
        return 0
    FINDINGS.mkdir(parents=True, exist_ok=True)
    return sum(not survives(name, arguments.seconds) for name in names)


if __name__ == "__main__":
    sys.exit(main())
