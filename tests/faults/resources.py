"""Judges what the gateway's process holds and burns."""

import asyncio
import os
import time
from dataclasses import astuple

from faults.site import Vitals

POOL_THREADS = min(32, os.cpu_count() + 4)  # asyncio's pool starts them as it needs them
ALLOWED_GROWTH = {"megabytes": 10, "tasks": 2, "threads": POOL_THREADS, "descriptors": 2}
SPIN_LIMIT = 0.2  # of a core


async def at_rest(site):
    """The least of several samples, which leaves out what requests under way hold."""
    samples = []
    for _ in range(10):
        await asyncio.sleep(0.1)
        samples.append(astuple(await site.vitals()))
    return Vitals(*map(min, zip(*samples, strict=True)))


def leaks(rests):
    """What grew after the first lap, which warms up caches and pools."""
    first, last = rests[0], rests[-1]
    return [
        f"{name} grew from {getattr(first, name):g} to {getattr(last, name):g}"
        for name, allowed in ALLOWED_GROWTH.items()
        if getattr(last, name) - getattr(first, name) > allowed
    ]


async def cpu_share(site, seconds):
    used, began = site.cpu_seconds(), time.monotonic()
    await asyncio.sleep(seconds)
    return (site.cpu_seconds() - used) / (time.monotonic() - began)


async def cpu_without_links(site, seconds=4):
    """Yields each kind of loss, with the share of a core that the gateway then takes."""
    for line in site.lines:
        line.wire.silent = True
    yield "all devices silent", await cpu_share(site, seconds)
    for line in site.lines:
        await line.wire.unplug()
    yield "all ports gone", await cpu_share(site, seconds)
