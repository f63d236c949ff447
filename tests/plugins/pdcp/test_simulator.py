import random

import pytest

from tagbridge.plugins.pdcp.codec import BODY_LENGTHS, Decoder, Message, Request
from tagbridge.plugins.pdcp.options import PdcpOptions
from tagbridge.plugins.pdcp.simulator import GRIP, HAND, SENSOR, PdcpSimulator


@pytest.fixture
def simulator():
    return PdcpSimulator(PdcpOptions(), "serial")


def exchange(simulator, data):
    replies = []
    simulator.transmit = lambda reply, _: replies.append(reply)
    simulator.receive(data)
    return b"".join(replies)


@pytest.mark.parametrize(
    ("request_", "reply"),
    [
        ("3412 63 00 0000", "0022 63 00 0000"),
        ("0122 01 00 0000", "0222 01 00 0600 02 01 02 01 0000"),
        ("0422 02 00 0300 01 0000", "0522 02 00 0d00 01000a000400 00 0200 0300 0000"),
        ("0422 02 00 0300 00 0000", "0622 02 00 0300 01 0000"),
        ("0722 03 00 0300 01 0000", "0822 03 00 0d00 01000b000201 02 1000 0100 0000"),
        ("0a22 04 00 0300 01 0000", "0b22 04 00 0d00 01000a000400 01 1000 0100 0000"),
        ("0d22 05 00 0300 01 0000", "0e22 05 00 1100 01000a000400 01 01000b000201 02 01 0000"),
        ("0d22 05 00 0300 02 0000", "0f22 05 00 0300 01 0000"),
        ("0123 06 00 0a00 01000a000400 00 09 0000", "0223 06 00 0300 02 0000"),
        ("0423 07 00 0b00 01000a000400 01 04 00 0000", "0523 07 00 0000"),
        ("0423 07 00 0b00 01000a000400 00 09 00 0000", "0623 07 00 0300 01 0000"),
        ("0723 08 00 1000 01000b000201 02 01000a000400 01 0000", "0923 08 00 0300 01 0000"),
        ("0d23 0a 00 0300 00 0000", "0e23 0a 00 0000"),
        ("0d23 0a 00 0300 03 0000", "0f23 0a 00 0a00 0000000000000000 0000"),
    ],
)
def test_literal_exchanges(simulator, request_, reply):
    assert exchange(simulator, bytes.fromhex("fe19" + request_)) == bytes.fromhex("fe19" + reply)


def test_a_bulk_write_over_can(simulator):
    node = simulator.nodes[HAND]
    assert node.answer(bytes.fromhex("0d 07 00 0800")).hex() == "8d0107000800"
    assert node.answer(b"\x0e\1Grippe") is None
    assert node.answer(b"\x0e\2r\0").hex() == "8e01"
    assert node.values[0, 7] == b"Gripper\0"
    assert node.answer(bytes.fromhex("0c 07 00")).hex() == "8c0107000800"
    assert node.answer(b"\x0e\3x").hex() == "8e00"


def test_the_hand_holds_still_while_its_sensor_is_suspended(simulator):
    def moves():
        before = simulator.nodes[HAND].values[0, GRIP]
        simulator.tick(1)
        return simulator.nodes[HAND].values[0, GRIP] != before

    assert moves()
    assert simulator.nodes[SENSOR].answer(b"\x08\0\0").hex() == "88010000"
    assert not moves()
    assert simulator.nodes[SENSOR].answer(b"\x09").hex() == "8901"
    assert moves()


@pytest.mark.parametrize("seed", range(3))
def test_it_survives_garbage(simulator, seed):
    chance = random.Random(seed)
    likely = [0, 0, 1, 1, 2, 3, 4, 5, 6, 8, 11, 13, 14, 32, 255]
    for _ in range(1000):
        request = chance.choice(list(Request))
        body = chance.choice([SENSOR, HAND]).pack() + bytes(chance.choices(likely, k=20))
        length = chance.choice(BODY_LENGTHS[request][:10])
        data = Message(request, 0, body[:length]).encode()
        exchange(simulator, data if chance.random() < 0.9 else data[:5] + chance.randbytes(9))
        simulator.tick(0.2)
    simulator.tick(1)
    (reply,) = Decoder().feed(exchange(simulator, Message(Request.GET_COUNTS, 7).encode()))
    assert (reply.id, reply.reference) == (0x2202, 7)
