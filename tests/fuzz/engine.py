"""Runs one target under atheris: `engine NAME FOLDER FLAG...`. libFuzzer ends the process."""

import sys
from pathlib import Path

import atheris

from . import opened


def quoted(word):
    return '"' + "".join(f"\\x{byte:02x}" for byte in word.encode()) + '"'


name, folder, flags = sys.argv[1], Path(sys.argv[2]), sys.argv[3:]
corpus, words = folder / "corpus", folder / "words"
corpus.mkdir()
# Plugins and servers are imported late, so the target is opened within.
with atheris.instrument_imports(include=["tagbridge"]), opened(name, folder) as target:
    for number, seed in enumerate(target.seeds):
        (corpus / str(number)).write_bytes(seed)
    words.write_text("\n".join(["# libFuzzer refuses an empty file", *map(quoted, target.words)]))
    atheris.Setup([name, str(corpus), f"-dict={words}", *flags], target.feed)
    atheris.Fuzz()
