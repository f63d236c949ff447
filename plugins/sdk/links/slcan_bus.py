"""python-can's SLCAN bus, mended for an adapter that stops taking data."""

import contextlib
import select
import sys
import time
from typing import Any

import can
from can.interfaces.slcan import slcanBus


class SlcanBus(slcanBus):
    def __init__(self, channel: str, write_timeout: float, /, **arguments: Any) -> None:
        self._write_timeout = write_timeout
        arguments = {"sleep_after_open": 0, "timeout": 0.1} | arguments
        try:
            super().__init__(channel, **arguments)
            self.flush()  # frames that came while it was opening are of unknown age
        except BaseException:
            self._release()
            raise

    def shutdown(self) -> None:
        try:
            self._discard_unsent()
            super().shutdown()
        finally:
            self._release()  # it is left open once the adapter is gone

    def _write(self, string: str) -> None:
        """The original waits without end, and spins meanwhile."""
        port, deadline = self.serialPortOrig, time.monotonic() + self._write_timeout
        if port.write_timeout is None:
            port.write_timeout = self._write_timeout
        if sys.platform == "win32" or select.select([], [port], [], self._write_timeout)[1]:
            port.write(string.encode() + self.LINE_TERMINATOR)
            while (unsent := getattr(port, "out_waiting", 0)) and time.monotonic() < deadline:
                time.sleep(0.001)
            if not unsent:
                return
        self._discard_unsent()
        raise can.CanOperationError("the adapter takes no more data")

    def _discard_unsent(self) -> None:
        """A frame whose write failed must not go out late."""
        with contextlib.suppress(Exception):
            self.serialPortOrig.reset_output_buffer()

    def _release(self) -> None:
        with contextlib.suppress(Exception):
            self.serialPortOrig.close()
