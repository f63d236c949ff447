"""Requests to the arbitrator, each matched with its answer by a reference."""

import random
from collections import deque
from functools import partial

from ..sdk import Driver, Refused
from .codec import UNKNOWN_MESSAGE, Decoder, Message, Request, find_answer
from .options import PdcpOptions

_MAX_RESTING = 128
_WRAP = 0xFFFF_FFFF


class ResetFailed(Refused):
    def __init__(self, bitmap: bytes) -> None:
        super().__init__("not every node confirmed the reset")
        self.bitmap = bitmap


class References:
    """Hands out the reference that has been unused the longest.

    One that went unanswered rests until many others have, as its answer may still come.
    """

    def __init__(self) -> None:
        # Shuffled, so that a damaged byte or a restart is unlikely to hit the next one.
        self._free = deque(random.sample(range(256), 256))
        self._resting: deque[int] = deque()

    def take(self) -> int:
        return self._free.popleft()

    def give_back(self, reference: int, *, answered: bool) -> None:
        (self._free if answered else self._resting).append(reference)
        if len(self._resting) > _MAX_RESTING:
            self._free.append(self._resting.popleft())


class Arbitrator:
    """The far end of the link."""

    def __init__(self, driver: Driver[PdcpOptions]) -> None:
        self._driver = driver
        self._references = References()
        self._open: dict[int, Message] = {}
        self._decoder = Decoder()
        self._strays = 0
        self._refusal = (0, 0)

    def start(self) -> None:
        self._decoder.pending.clear()
        self._driver.stream.listen(self._count_strays)

    async def ask(
        self, request: Request, body: bytes = b"", *, timeout: float | None = None
    ) -> bytes:
        """Send `request` once, and return the body of its success. Raises Refused on failure."""
        message = Message(request, self._references.take(), body)
        self._open[message.reference] = message
        answer = None
        try:
            # The reference tells a late answer apart, so the line needs no rest after a failure.
            answer = await self._driver.stream.request(
                message.encode(), partial(find_answer, message), timeout=timeout, settle=0
            )
        finally:
            self._open.pop(message.reference, None)
            self._references.give_back(message.reference, answered=answer is not None)
            if answer is None:
                self._decoder.pending.clear()
        if answer.id == request.success:
            return answer.body
        if answer.id == UNKNOWN_MESSAGE:
            raise Refused(f"the arbitrator does not know the request '{request.label}'")
        if request is Request.RESET:
            raise ResetFailed(answer.body)
        self._refusal = (request.value, answer.body[0])
        self.publish_diagnostics()
        raise Refused(f"the arbitrator refused '{request.label}' with error {answer.body[0]}")

    def publish_diagnostics(self) -> None:
        request, code = self._refusal
        self._driver.publish(
            {
                "bus.error_request": request,
                "bus.error_code": code,
                "bus.stray_messages": self._strays % _WRAP,
            }
        )

    def _count_strays(self, data: bytes) -> None:
        for message in self._decoder.feed(data):
            request = self._open.get(message.reference)
            if request and message.answers(request):
                del self._open[message.reference]
            else:
                self._strays += 1
