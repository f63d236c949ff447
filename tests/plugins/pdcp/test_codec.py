"""The frames are built from the maker's tables: no capture of a real arbitrator is known."""

import random
from contextlib import suppress

import pytest

from tagbridge.plugins.pdcp.arbitrator import References
from tagbridge.plugins.pdcp.codec import (
    BODY_LENGTHS,
    MAX_VALUE,
    Address,
    CanMessage,
    Channel,
    Counts,
    Decoder,
    Info,
    Link,
    Message,
    Parameter,
    find_answer,
    was_reset,
)
from tagbridge.plugins.pdcp.formats import Format
from tagbridge.plugins.sdk import BadFrame

A, B = Address(1, 0x0A, 4), Address(1, 0x0B, 0x0102)
LINK = Link(Channel(A, 1), Channel(B, 2), 5)
FRAMES = [
    (0x2200, b"", "fe19 0022 63 00 0000"),
    (0x2201, b"", "fe19 0122 63 00 0000"),
    (0x2202, bytes(Counts(2, 3, 4, 1)), "fe19 0222 63 00 0600 02 03 04 01 0000"),
    (0x2203, b"\7", "fe19 0322 63 00 0300 07 0000"),
    (0x2204, b"\1", "fe19 0422 63 00 0300 01 0000"),
    (0x2205, Info(Channel(A, 0), 2, 3), "fe19 0522 63 00 0d00 01000a000400 00 0200 0300 0000"),
    (0x2206, b"\7", "fe19 0622 63 00 0300 07 0000"),
    (0x2207, b"\1", "fe19 0722 63 00 0300 01 0000"),
    (0x2208, Info(Channel(B, 2), 16, 1), "fe19 0822 63 00 0d00 01000b000201 02 1000 0100 0000"),
    (0x2209, b"\7", "fe19 0922 63 00 0300 07 0000"),
    (0x220A, b"\1", "fe19 0a22 63 00 0300 01 0000"),
    (0x220B, Info(Channel(A, 1), 16, 1), "fe19 0b22 63 00 0d00 01000a000400 01 1000 0100 0000"),
    (0x220C, b"\7", "fe19 0c22 63 00 0300 07 0000"),
    (0x220D, b"\1", "fe19 0d22 63 00 0300 01 0000"),
    (0x220E, LINK, "fe19 0e22 63 00 1100 01000a000400 01 01000b000201 02 05 0000"),
    (0x220F, b"\7", "fe19 0f22 63 00 0300 07 0000"),
    (0x2301, Parameter(Channel(A, 0), 9), "fe19 0123 63 00 0a00 01000a000400 00 09 0000"),
    (0x2302, b"\xfe\x19", "fe19 0223 63 00 0400 fe19 0000"),
    (0x2303, b"\7", "fe19 0323 63 00 0300 07 0000"),
    (
        0x2304,
        Parameter(Channel(A, 1), 4).pack() + b"\x2a",
        "fe19 0423 63 00 0b00 01000a000400 01 04 2a 0000",
    ),
    (0x2305, b"", "fe19 0523 63 00 0000"),
    (0x2306, b"\7", "fe19 0623 63 00 0300 07 0000"),
    (0x2307, LINK.pack()[:14], "fe19 0723 63 00 1000 01000a000400 01 01000b000201 02 0000"),
    (0x2308, b"\5", "fe19 0823 63 00 0300 05 0000"),
    (0x2309, b"\7", "fe19 0923 63 00 0300 07 0000"),
    (
        0x230A,
        CanMessage(A, b"\x03\x09\x00"),
        "fe19 0a23 63 00 1100 01000a000400 03 0309000000000000 0000",
    ),
    (
        0x230B,
        CanMessage(A, b"\x83\x01\x09\x00\x01"),
        "fe19 0b23 63 00 1100 01000a000400 05 8301090001000000 0000",
    ),
    (0x230C, b"\7", "fe19 0c23 63 00 0300 07 0000"),
    (0x230D, b"\0", "fe19 0d23 63 00 0300 00 0000"),
    (0x230E, b"", "fe19 0e23 63 00 0000"),
    (0x230F, b"\1" + bytes(7), "fe19 0f23 63 00 0a00 0100000000000000 0000"),
]
READ = Message(0x2301, 6, Parameter(Channel(A, 0), 9).pack())
ANSWER = "fe19 0223 06 00 0300 01 0000"


def decode(data):
    return list(Decoder().feed(data))


def test_the_table_has_all_31_messages():
    assert [frame[0] for frame in FRAMES] == sorted(BODY_LENGTHS)
    assert len(FRAMES) == 31


@pytest.mark.parametrize(("message_id", "content", "text"), FRAMES, ids=lambda v: str(v)[:12])
def test_each_message_both_ways(message_id, content, text):
    frame = bytes.fromhex(text)
    message = Message(message_id, 0x63, content if isinstance(content, bytes) else content.pack())
    assert message.encode() == frame
    assert decode(frame) == [message]
    decoder = Decoder()
    assert [found for byte in frame for found in decoder.feed(bytes([byte]))] == [message]
    if not isinstance(content, bytes):
        assert type(content).unpack(frame[8:-2]) == content


@pytest.mark.parametrize(
    "text",
    [
        "fe19 0223 06 a5 0300 01 beef",  # anything may stand in the CRC fields
        "00 fe fe19" + ANSWER,
        "fe19 9999 06 00 0300" + ANSWER,  # no such id
        "fe19 0523 06 00 0300" + ANSWER,  # the wrong size for its id
        "fe19 0223 06 00 0100" + ANSWER,  # half a CRC
        "fe19 0223 06 00 ffff" + ANSWER,
        "fe19 0223 05 00 0300 77 0000" + ANSWER,  # a late answer
        "fe19 0823 06 00 0300 77 0000" + ANSWER,  # this reference, but another request
        "fe19 0223 05 00 0d00 fe19 0223 06 00 0300 77 0000 0000" + ANSWER,  # inside a body
        ANSWER + "fe19 02",
        ANSWER + "fe",
    ],
)
def test_the_answer_is_found_among_other_bytes(text):
    assert find_answer(READ, bytes.fromhex(text)) == Message(0x2302, 6, b"\1")


def test_an_inserted_byte_is_noticed_by_what_it_pushes_out():
    with pytest.raises(BadFrame):
        find_answer(READ, bytes.fromhex("fe19 0223 06 00 0300 77 01 0000"))


@pytest.mark.parametrize("text", ["fe19 0223 06 00 0000", "fe19 0223 06 00 0200 0000"])
def test_a_value_may_be_empty(text):
    assert find_answer(READ, bytes.fromhex(text)).body == b""


def test_a_passthrough_answer_must_come_from_the_node_that_was_asked():
    request = Message(0x230A, 1, CanMessage(A, b"\x09").pack())
    assert Message(0x230B, 1, CanMessage(A, b"\x89\1").pack()).answers(request)
    assert not Message(0x230B, 1, CanMessage(B, b"\x89\1").pack()).answers(request)


def test_a_can_message_ends_at_its_length():
    assert CanMessage.unpack(bytes.fromhex("01000a000400 02 8901ffffffffffff")).data == b"\x89\1"
    with pytest.raises(BadFrame):
        CanMessage.unpack(bytes.fromhex("01000a000400 09 8901ffffffffffff"))


def test_the_reset_bitmap_starts_at_the_lowest_bit():
    bitmap = bytes.fromhex("01 02 00 00 00 00 00 80")
    assert [number for number in range(1, 256) if was_reset(bitmap, number)] == [1, 10, 64]


@pytest.mark.parametrize("seed", range(3))
def test_damaged_streams_decode_alike_however_they_are_split(seed):
    chance = random.Random(seed)
    stream = bytearray(b"".join(bytes.fromhex(chance.choice(FRAMES)[2]) for _ in range(500)))
    for _ in range(200):
        at = chance.randrange(len(stream))
        stream[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
    decoder, found, at = Decoder(), [], 0
    while at < len(stream):
        found += decoder.feed(stream[at : (at := at + chance.randint(1, 40))])
        assert len(decoder.pending) < MAX_VALUE + 20
    assert found == decode(stream)
    assert len(found) > 100
    assert all(len(message.body) in BODY_LENGTHS[message.id] for message in found)


def test_a_reference_that_went_unanswered_rests():
    references, used = References(), []
    lost = references.take()
    references.give_back(lost, answered=False)
    for _ in range(1000):
        used.append(references.take())
        references.give_back(used[-1], answered=True)
    assert set(used) == set(range(256)) - {lost}


def test_references_never_run_out_or_come_back_soon():
    references, used = References(), []
    for _ in range(1000):
        reference = references.take()
        assert reference not in used[-255:]
        used.append(reference)
        references.give_back(reference, answered=False)


@pytest.mark.parametrize(
    ("form", "text", "value"),
    [
        (Format("bool"), "01", True),
        (Format("u8"), "ff", 255),
        (Format("i8"), "80", -128),
        (Format("u16"), "3412", 0x1234),
        (Format("i16"), "feff", -2),
        (Format("u32"), "78563412", 0x12345678),
        (Format("i32"), "00000080", -(2**31)),
        (Format("f32"), "0000c03f", 1.5),
        (Format("i16", 0.1), "fdff", -0.3),
        (Format("text"), "48616e6400", "Hand"),
        (Format("bytes"), "00ff00", b"\0\xff\0"),
    ],
)
def test_formats_both_ways(form, text, value):
    assert form.decode(bytes.fromhex(text)) == value
    assert form.encode(value).hex() == text


@pytest.mark.parametrize(
    ("form", "value"),
    [
        (Format("u8"), 256),
        (Format("u8"), -1),
        (Format("u8", 1e-12), 1e308),
        (Format("f32"), 1e39),
        (Format("text"), "grün"),
        (Format("text"), "a\0b"),
        (Format("text"), "x" * MAX_VALUE),
        (Format("bytes"), b""),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_does_not_fit_its_format(form, value):
    with pytest.raises(ValueError, match=r"fit|ASCII|bytes"):
        form.encode(value)


def test_text_from_a_node_is_printable_and_ends_at_its_nul():
    assert Format("text").decode(b"a\x1b\xffb\0rest") == "a\ufffd\ufffdb"


@pytest.mark.parametrize("name", ["u8", "i8", "u16", "i16", "u32", "i32"])
def test_any_bytes_decode_to_what_encodes_back(name):
    chance, decoded = random.Random(name), 0
    for _ in range(300):
        form, raw = (
            Format(name, chance.choice([None, 0.1, 3])),
            chance.randbytes(chance.randrange(5)),
        )
        value = None
        with suppress(ValueError):
            value = form.decode(raw)
        if value is not None:
            decoded += 1
            assert form.encode(value) == raw
            assert form.limits[0] <= value <= form.limits[1]
    assert decoded > 20
