import random
from datetime import UTC, datetime

import pytest

from tagbridge.plugins.metasystem_ups.codec import ANSWER_SIZES, FLUSH, encode
from tagbridge.plugins.metasystem_ups.options import UpsOptions
from tagbridge.plugins.metasystem_ups.simulator import UpsSimulator

h = bytes.fromhex


class Bench(UpsSimulator):
    def __init__(self):
        super().__init__(UpsOptions(), "serial")
        self.sent = []
        self.transmit = lambda frame, _: self.sent.append(frame)

    def ask(self, request):
        self.sent.clear()
        for byte in h(request):
            self.receive(bytes([byte]))
        return b"".join(self.sent).hex(" ")

    def run(self, seconds):
        for _ in range(seconds):
            self.tick(1)


@pytest.mark.parametrize(
    ("request_", "answer"),
    [
        ("02 02 03 05", "02 05 03 00 00 9f a7"),
        ("ff 00 02 02 03 05", "02 05 03 00 00 9f a7"),
        ("02 02 03 06", ""),
        ("02 02 03", ""),
        ("02 02 0f 11", "02 04 0f 4b 6f cd"),  # no such command
        ("02 02 13 15", "02 04 13 4b 6f d1"),  # of another family
        ("02 02 0a 0c", "02 04 0a 4b 6f c8"),  # too short
    ],
)
def test_framing(request_, answer):
    assert Bench().ask(request_) == answer


def test_it_survives_anything():
    chance = random.Random(2)
    for model_id in (1, 2, 11, 14, 17, 20, 99):
        ups = Bench()
        ups.model_id = model_id
        for _ in range(1000):
            size = chance.choice((0, 1, 1, 2, 4, 5, 7, 8))
            payload = bytes(chance.choice((0, 1, 255, chance.randrange(256))) for _ in range(size))
            ups.receive(encode(chance.randrange(62), payload))
            ups.receive(chance.randbytes(4) + FLUSH)
            ups.mains = chance.random() < 0.7
            ups.tick(30)
        for frame in ups.sent:
            assert frame[3:-1] == b"Ko" or len(frame) - 4 in ANSWER_SIZES[frame[2]]
        assert ups.ask("02 02 03 05").startswith("02 05 03")


def test_an_outage_runs_the_battery_flat_and_mains_restarts_it():
    ups = Bench()
    ups.mains = False
    modes = set()
    while ups.output_on:
        modes.add(ups.mode)
        ups.tick(5)
    assert (modes, ups.events[0], ups.output_voltage) == ({1, 2}, 3, 0)
    ups.mains = True
    ups.run(700)
    assert (ups.output_voltage, ups.charge) == (230, 100)


def test_the_time_limit_switches_off():
    ups = Bench()
    ups.limits, ups.mains = (10, 0, 0), False
    ups.run(9)
    assert ups.output_on
    ups.run(1)
    ups.mains = True
    ups.run(5)
    assert (ups.output_on, ups.events[0]) == (False, 10)


def test_the_countdown_switches_off_and_on():
    ups = Bench()
    ups.ask("02 0a 0a 02 00 00 00 03 00 00 00 19")
    states = [ups.run(1) or ups.output_on for _ in range(5)]
    assert states == [True, False, False, False, True]


def test_the_calendar_acts_only_when_enabled():
    for enabled in (0, 1):
        ups = Bench()
        ups.clock = datetime(2025, 6, 27, 22, 29, 58, tzinfo=UTC)
        ups.calendar[3], ups.calendar_enabled = h("aa aa 05 22 30 01"), enabled
        ups.run(3)
        assert ups.output_on is not bool(enabled)


def test_a_calibration_ends_at_the_reserve():
    ups = Bench()
    ups.calibrated = False
    assert ups.ask("02 03 26 00 29") == "02 03 26 00 29"
    ups.run(1800)
    assert (ups.ask("02 03 26 01 2a"), ups.calibrated, ups.mode) == ("02 03 26 02 2b", True, 0)


def test_it_is_deaf_during_a_battery_test():
    ups = Bench()
    assert ups.ask("02 03 0e 00 11 02 02 03 05") == ""
    ups.run(2)
    assert ups.sent == [h("02 03 0e 05 16")]


def test_steady_holds_every_reading_still():
    def readings():
        return [ups.ask(encode(command).hex()) for command in (1, 2, 3, 4, 5, 31, 37, 49)]

    ups = Bench()
    ups.steady, ups.mains = True, False
    before = readings()
    ups.run(100)
    assert readings() == before
    ups.steady = False
    ups.run(100)
    assert readings() != before


def test_a_reboot_forgets_the_countdown_and_keeps_the_settings():
    ups = Bench()
    ups.shutdown_in, ups.limits = 60, (90, 0, 1)
    ups.ask("02 fe")
    ups.reboot()
    assert ups.ask("02 02 06 08") == "02 0a 06 ff ff ff ff ff ff ff ff 08"
    assert ups.ask("02 02 08 0a") == "02 07 08 5a 00 00 00 01 6a"
