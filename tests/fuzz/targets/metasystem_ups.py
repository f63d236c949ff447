"""A command's number, then the UPS's bytes: once as they are, and once under a right checksum."""

from contextlib import contextmanager, suppress
from zoneinfo import ZoneInfo

from tagbridge.plugins.metasystem_ups import codec, records
from tagbridge.plugins.metasystem_ups.history import EventList, Log
from tagbridge.plugins.metasystem_ups.reader import EVENT_LIST, IDENTITY, LOG_ENTRY
from tagbridge.plugins.sdk import Refused

from .. import Target
from ..harness import publisher

ZONE = ZoneInfo("Europe/Rome")


@contextmanager
def target(folder):
    publish = publisher(folder, "metasystem_ups")
    known = records.all_records(ZONE, calendar_steps=1)

    def decode(command, payload):
        assert len(payload) in codec.ANSWER_SIZES[command]
        for record in known:
            if record.command == command:
                publish(record.decode(payload))
        if command == IDENTITY:
            publish({"identity.serial": codec.decode_serial(payload[6:])})
        elif command == EVENT_LIST:
            publish(EventList().update(payload)[0])
        elif command == LOG_ENTRY:
            log = Log(1, ZONE)
            log.add(payload)
            publish(log.finish(whole=True)[0])

    def feed(data):
        command, rest, payload = int.from_bytes(data[:1]), data[1:], None
        for line in (rest, codec.encode(command, rest[:253])):
            with suppress(Refused):
                if payload := codec.find_answer(line, command):
                    assert codec.encode(command, payload) in line
                    decode(command, payload)
        return payload

    seeds = [bytes([command, *[1] * sizes[-1]]) for command, sizes in codec.ANSWER_SIZES.items()]
    yield Target([*seeds, b"\x07" + codec.encode(3, b"abc") + codec.encode(7, b"\1\2\3")], feed)
