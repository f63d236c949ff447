"""Fuzz targets: one module in `targets` for each parser. Only `engine` needs atheris.

A module's `target(folder)` is a context manager that gives a `Target`.
"""

import importlib
import logging
import pkgutil
from collections.abc import Callable, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import NamedTuple

NAMES = [module.name for module in pkgutil.iter_modules([Path(__file__).with_name("targets")])]


class Target(NamedTuple):
    seeds: Sequence[bytes]
    feed: Callable[[bytes], object]
    """Raises at a fault. Returns something true if the parser accepted the input."""
    words: Sequence[str] = ()
    """What the fuzzer should try to insert."""


@contextmanager
def opened(name, folder):
    """The named target. An exception that the gateway only logs is a fault too."""
    caught = BufferingHandler(capacity=1000)
    caught.addFilter(lambda record: record.exc_info)
    logging.root.addHandler(caught)
    try:
        with importlib.import_module(f"{__name__}.targets.{name}").target(folder) as target:

            def feed(data):
                accepted = target.feed(data)
                for record in caught.buffer:
                    raise AssertionError(record.getMessage()) from record.exc_info[1]
                return accepted

            yield target._replace(feed=feed)
    finally:
        logging.root.removeHandler(caught)
