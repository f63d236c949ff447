import pytest

from tagbridge.server.config.problems import ConfigError
from tagbridge.server.config.site import load_site

NODE = 'node: "0001_000a_0004"'


@pytest.fixture
def load(tmp_path):
    def load(options, writable="[]"):
        path = tmp_path / "tagbridge.yaml"
        path.write_text(
            "version: 1\n"
            "links: {arm: {type: serial, port: unopened, baudrate: 115200}}\n"
            f"devices: {{pdcp1: {{plugin: pdcp, link: arm, writable: {writable},\n"
            f"  options: {{{options}}}}}}}\n"
        )
        return load_site(path).space.devices["pdcp1"].points

    return load


def parameters(**entries):
    listed = (f"{name}: {{{NODE}, id: 40, {rest}}}" for name, rest in entries.items())
    return f"parameters: {{{', '.join(listed)}}}"


def test_addresses_do_not_depend_on_the_other_parameters(load):
    gain, angle = "type: u8, modbus_address: 1010", "type: f32, modbus_address: 1000"
    for entries in ({"gain": gain}, {"angle": angle, "gain": gain}, {"gain": gain, "angle": angle}):
        assert load(parameters(**entries))["parameter.gain"].register.address == 1010


@pytest.mark.parametrize(
    ("kind", "count"), [("bool", 1), ("u8", 1), ("i8", 1), ("u16", 2), ("i16", 2), ("text", 20)]
)
def test_parameters_may_touch_but_not_overlap(load, kind, count):
    def beside(address):
        first = f"type: {kind}, modbus_address: 1001"
        return load(parameters(a=first, b=f"type: u8, modbus_address: {address}"))

    assert beside(1001 + count)["parameter.a"].register.count == count
    with pytest.raises(ConfigError, match="takes the registers"):
        beside(1000 + count)


def test_a_node_may_be_written_in_capitals(load):
    points = load('nodes: [{node: "0001_000A_0004", inputs: [3], modbus_address: 2000}]')
    assert points["node.0001_000a_0004.input.3.link.source_vendor"].register.address == 2350


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ("nodes: [{node: hand}]", "vendor, product and serial in hex"),
        (f"nodes: [{{{NODE}}}, {{{NODE}}}]", "listed twice"),
        (f"nodes: [{{{NODE}, inputs: [1], outputs: [1]}}]", "listed twice"),
        (f"nodes: [{{{NODE}, outputs: [6], modbus_address: 65000}}]", "the last one is 65535"),
        (
            f"nodes: [{{{NODE}, modbus_address: 2000}}], "
            + parameters(a="type: u8, modbus_address: 2099"),
            "node 0001_000a_0004 reaches to 2099",
        ),
        (parameters(Gain="type: u8"), "lower-case letter"),
        (parameters(a="type: u8, modbus_address: 999"), "1000"),
        (parameters(a="type: u8, range: [0, 256]"), "does not fit type u8"),
        (parameters(a="type: u8, range: [5, 5]"), "lowest, highest"),
        (parameters(a="type: u8, scale: 0.1, range: [0, 0.26]"), "not a multiple of 0.1"),
        (parameters(a="type: text, scale: 2"), "takes no scale"),
        (parameters(a="type: bytes, modbus_address: 1000"), "no Modbus form"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(load, options, complaint):
    with pytest.raises(ConfigError, match=complaint):
        load(options)


def test_a_node_that_looks_like_a_number_needs_no_quotes(load):
    assert "node.0001_0002_0004.type" in load("nodes: [{node: 0001_0002_0004}]")


def test_no_pattern_makes_a_parameter_writable(load):
    options = parameters(gain="type: u8, writable: true")
    assert load(options, "[parameter.gain]")["parameter.gain"].writable
    assert not load(options, '["*"]')["parameter.gain"].writable
