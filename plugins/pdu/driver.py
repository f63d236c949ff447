"""Listens to the unit's status frames, and on CAN sends its two commands."""

import time
from collections.abc import Collection, Iterable, Mapping

from ..sdk import (
    CanFrame,
    Confirmed,
    Driver,
    Group,
    Host,
    LinkType,
    NoReply,
    Refused,
    Timing,
    Value,
)
from . import codec, tags
from .codec import BOARD_FRAME, DATA_LENGTH, STATUS_FRAMES, Reboot
from .options import PduOptions

CYCLES_TO_REFUSE = 3
"""Status cycles that must go on showing the old state before a write counts as refused."""
NOISE_LIMIT = 2 * STATUS_FRAMES * codec.SERIAL_LENGTH
"""Serial bytes without a frame among them that point to a wrong speed."""
REBOOT_SEVERITY = 500


class PduDriver(Driver[PduOptions]):
    def __init__(self, host: Host) -> None:
        super().__init__(host)
        self._numbers = {id_: n for n, id_ in enumerate(self.options.id_ranges()["status_id"])}
        self._reboots = codec.RebootDetector()
        self._decoder = codec.SerialDecoder()
        self._last_bytes = 0.0

    @classmethod
    def default_timing(cls, options: PduOptions, link_type: LinkType | None) -> Timing:
        return Timing(stale_after=2)

    def groups(self) -> Iterable[Group]:
        return tags.groups(self.options.names, commands=self.link_type == "can")

    def claims(self) -> Collection[str] | None:
        if self.link_type != "can":
            return None
        pattern = "29-bit id 0x{:08X}" if self.options.extended_ids else "id 0x{:03X}"
        return [pattern.format(id_) for ids in self.options.id_ranges().values() for id_ in ids]

    async def start(self) -> None:
        if self.link_type == "can":
            self.can.listen(self._hear_frame)
        else:
            self.stream.listen(self._hear_bytes)

    async def write(self, values: Mapping[str, Value]) -> Confirmed:
        wanted = {int(name.removeprefix("soft_input.")): bool(on) for name, on in values.items()}
        offset, data = codec.encode_soft_inputs(wanted)
        inputs_id = self.options.status_id + codec.INPUTS_FRAME
        denials: list[float] = []

        def confirms(frame: CanFrame) -> Confirmed | None:
            if frame != self._frame(inputs_id, frame.data) or len(frame.data) != DATA_LENGTH:
                return None
            if values.items() <= tags.readings(codec.INPUTS_FRAME, frame.data).items():
                return Confirmed()
            denials.append(time.monotonic())
            return None

        try:
            command = self._frame(self.options.soft_input_id + offset, data)
            return await self.can.request(command, confirms)
        except NoReply:
            # A burst of frames may all be older than the command, so they must also span a while.
            enough = len(denials) >= CYCLES_TO_REFUSE
            if enough and denials[-1] - denials[0] >= self.timing.timeout / 2:
                raise Refused(
                    "the unit still reports the old state; check that soft_input_id matches it"
                ) from None
            raise

    async def call(self, command: str, arguments: Mapping[str, Value]) -> Confirmed:
        await self.can.send(self._frame(self.options.reset_id, b""))
        return Confirmed()

    def _frame(self, id_: int, data: bytes) -> CanFrame:
        return CanFrame(id_, data, self.options.extended_ids)

    def _hear_frame(self, frame: CanFrame) -> None:
        number = self._numbers.get(frame.id)
        if number is None or frame.extended != self.options.extended_ids:
            return
        if len(frame.data) == DATA_LENGTH:
            self._report(number, frame.data)
        else:
            self.can.count_bad_frames()

    def _hear_bytes(self, data: bytes) -> None:
        now = time.monotonic()
        if now - self._last_bytes > self.timing.stale_after / 4:
            self._decoder = codec.SerialDecoder()  # what it holds back is too old to publish
        self._last_bytes = now
        frames, losses = self._decoder.feed(data)
        for number, payload in frames:
            self._report(number, payload)
        if losses:
            self.stream.count_bad_frames(losses)
        if self._decoder.skipped > NOISE_LIMIT:
            self.warn("bytes arrive, but no frames; check the baud rate")

    def _report(self, number: int, data: bytes) -> None:
        if number == BOARD_FRAME:
            reboot = self._reboots.feed(codec.BOARD.unpack(data)[-1], time.monotonic())
            if reboot is Reboot.SUSPECTED:
                self.invalidate(tags.REPORTED)
            elif reboot is Reboot.CONFIRMED:
                self.event("The unit has rebooted", REBOOT_SEVERITY)
        self.publish(tags.readings(number, data))
