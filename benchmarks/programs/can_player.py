"""Stands in for SLCAN adapters: writes each frame on time, and watches some reach Modbus.

The argument is a file with a pickled `Score`. A line on standard input starts the playing, and
the file then gets the pickled `Performance`.
"""

import os
import pickle
import socket
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Probe(NamedTuple):
    """A Modbus request, and its reply once the frame is in the registers."""

    request: bytes
    reply: bytes


class Score(NamedTuple):
    adapters: list[int]  # file descriptors; each gets every frame
    frames: list[bytes]
    rate: float
    probes: dict[int, Probe]  # by the frame's index
    modbus_port: int | None


class Performance(NamedTuple):
    began: float  # on the monotonic clock; frame n was due n / rate later
    latencies: list[float]  # of the probes, from when their frames were due


def play(score: Score) -> Performance:
    latencies = []
    with socket.socket() as modbus:
        if score.probes:
            modbus.connect(("127.0.0.1", score.modbus_port))
        began = time.monotonic()
        for index, frame in enumerate(score.frames):
            due = began + index / score.rate
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            for adapter in score.adapters:
                os.write(adapter, frame)
            if probe := score.probes.get(index):
                while True:
                    modbus.sendall(probe.request)
                    if modbus.recv(260) == probe.reply:
                        break
                latencies.append(time.monotonic() - due)
    return Performance(began, latencies)


if __name__ == "__main__":
    file = Path(sys.argv[1])
    loaded = pickle.loads(file.read_bytes())
    print("ready", flush=True)
    input()
    file.write_bytes(pickle.dumps(tuple(play(loaded))))
    print("played", flush=True)
