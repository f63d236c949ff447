"""Stands in for SLCAN adapters: writes each frame on time, and watches some reach Modbus.

The argument is a file with a pickled `Score`. A line on standard input starts the playing, and
the file then gets the pickled `Performance`.
"""

import os
import pickle
import socket
import sys
import time
from collections import deque
from pathlib import Path
from select import select
from typing import NamedTuple


class Probe(NamedTuple):
    """A Modbus request, and its reply once a frame is in the registers."""

    port: int
    request: bytes
    replies: dict[int, bytes]  # by the frame's index


class Score(NamedTuple):
    adapters: list[int]  # file descriptors; each gets every frame
    frames: list[bytes]
    rate: float
    probe: Probe | None


class Performance(NamedTuple):
    began: float  # on the monotonic clock; frame n was due n / rate later
    latencies: list[float]  # to Modbus, from when the frames were due


class Poller:
    """Reads over and over while a frame is on its way. It never holds up the next frame."""

    def __init__(self, probe: Probe) -> None:
        self.latencies: list[float] = []
        self.awaited: deque[tuple[bytes, float]] = deque()  # replies, and when each was due
        self._probe = probe
        self._socket = socket.create_connection(("127.0.0.1", probe.port))

    def played(self, index: int, due: float) -> None:
        if reply := self._probe.replies.get(index):
            if not self.awaited:
                self._socket.sendall(self._probe.request)
            self.awaited.append((reply, due))

    def poll(self, seconds: float) -> None:
        if not select([self._socket], [], [], seconds)[0]:
            return
        reply, now = self._socket.recv(260), time.monotonic()
        replies = [expected for expected, _ in self.awaited]
        if reply in replies:  # it stands for the earlier ones too, which it has overwritten
            for _ in range(replies.index(reply) + 1):
                self.latencies.append(now - self.awaited.popleft()[1])
        if self.awaited:
            self._socket.sendall(self._probe.request)


def play(score: Score) -> Performance:
    poller = Poller(score.probe) if score.probe else None
    wait = poller.poll if poller else time.sleep
    began = time.monotonic()
    for index, frame in enumerate(score.frames):
        due = began + index / score.rate
        while (left := due - time.monotonic()) > 0:
            wait(left)
        for adapter in score.adapters:
            os.write(adapter, frame)
        if poller:
            poller.played(index, due)
    while poller and poller.awaited:
        poller.poll(1)
    return Performance(began, poller.latencies if poller else [])


if __name__ == "__main__":
    file = Path(sys.argv[1])
    loaded = pickle.loads(file.read_bytes())
    print("ready", flush=True)
    input()
    file.write_bytes(pickle.dumps(tuple(play(loaded))))
    print("played", flush=True)
