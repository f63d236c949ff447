import codecs
import random

import pytest

from support.plant import catalogue
from tagbridge.server.config.document import MAX_SIZE
from tagbridge.server.config.problems import ConfigError
from tagbridge.server.config.site import load_site

# Format version 1. It must load in every later release.
VALID = """\
version: 1
state_dir: état
opcua: {listen: "127.0.0.1:4840", security: [sign_and_encrypt], anonymous: deny}
modbus: {listen: "127.0.0.1:5020", writers: [192.0.2.0/28], word_order: low_first}
web:
history: {tags: ["heater1.water.*"]}
links:
  com1: {type: serial, port: /dev/ttyUSB0}
  can0: {type: can, interface: socketcan, channel: can0}
devices:
  heater1:
    plugin: heater
    link: com1
    modbus_unit: 010
    writable: ["water.*", tank.drain]
  rect1: {plugin: megmeet_rectifier, link: can0}
"""


@pytest.fixture
def load(tmp_path):
    def load_bytes(data):
        path = tmp_path / "site.yaml"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return load_site(path, catalogue())

    return load_bytes


def mistakes(load, data):
    with pytest.raises(ConfigError) as caught:
        load(data)
    return [str(problem).partition("site.yaml:")[2].strip() for problem in caught.value.problems]


@pytest.mark.parametrize(
    "data",
    [
        VALID.encode(),
        codecs.BOM_UTF8 + VALID.replace("\n", "\r\n").encode(),
        VALID.replace("\n", "\r\n").encode("utf-16"),
        VALID.encode("utf-16-be"),
        VALID.encode("cp1252") + b"\x1a",
        VALID.replace("\n  ", "\n\xa0\xa0").replace("\xa0  ", "\xa0\xa0\xa0").encode(),
    ],
    ids=["plain", "bom", "utf-16", "no mark", "windows-1252", "no-break spaces"],
)
def test_a_file_loads_however_it_was_saved(load, data):
    site = load(data)
    assert site.state_dir.name == "état"
    assert list(site.sections) == ["history", "opcua", "modbus", "web"]
    assert site.devices["heater1"].modbus_unit == 10
    assert (site.links["com1"].baudrate, site.links["can0"].bitrate) == (115200, 125000)
    assert not site.state_dir.exists()


def test_a_code_page_is_not_guessed_in_silence(load, caplog):
    load(VALID)
    assert not caplog.text
    load(VALID.replace("état", "данные").encode("cp1251"))
    assert "site.yaml is not UTF-8, and was read as Windows-1252" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("version: 1", "version: 2", "1: version: expected 1"),
        ("web:", "wbe:", "5: wbe: unknown key; did you mean 'web'?"),
        ("web:", "web: {listen: '127.0.0.1:5020'}", "5: web.listen: modbus listens on"),
        ("127.0.0.1:4840", "4840", "3: opcua.listen: expected a host and a port"),
        ("type: serial", "type: seriel", "8: links.com1.type: unknown type 'seriel'; did you mean"),
        ("n: heater", "n: haeter", "12: devices.heater1.plugin: unknown plugin 'haeter'; did you"),
        ("k: com1", "k: com2", "13: devices.heater1.link: unknown link 'com2'; did you mean"),
        ("k: com1", "k: can0", "13: devices.heater1.link: heater needs a link of type serial"),
        ("k: com1", "k: com1\n    link: com1", "14: devices.heater1.link: this key is on line 13"),
        ("k: com1", "k: com1\n    stale_after: 0.01", "14: devices.heater1.stale_after: values"),
        ("k: can0}", "k: can0, modbus_unit: 10}", "16: devices.rect1.modbus_unit: unit 10 belongs"),
        ("k: can0}", "k: can0, options: {module: 2}}", "16: devices.rect1.options.module: unknown"),
        ("rect1", "Rect-1", "16: devices.Rect-1: a device's name is"),
        ('["water.*"', '["watre.*"', "15: devices.heater1.writable[0]: 'watre.*' matches nothing"),
        ("tank.drain", "tank.dr*", "15: devices.heater1.writable[1]: 'tank.dr*' matches only what"),
        ("tank.drain", "water.energy", "15: devices.heater1.writable[1]: 'water.energy' is read-"),
        ("    link: com1", "\tlink: com1", "13: not valid YAML"),
        ("tank.drain", "*.drain", "15: not valid YAML"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_key(load, old, new, expected):
    [found] = mistakes(load, VALID.replace(old, new))
    assert found.startswith(expected)


def test_every_mistake_is_reported_at_once(load):
    text = VALID.replace("web:", "wbe:").replace("010", "300").replace("tank.drain", "nothing")
    found = mistakes(load, text.replace("low_first", "middle").replace("k: can0", "k: can1"))
    assert [line.partition(":")[0] for line in found] == ["4", "5", "14", "15", "16"]


@pytest.mark.parametrize(
    ("device", "expected"),
    [
        ("heater2: {plugin: heater, link: com1}", "heater cannot share a link"),
        ("rect2: {plugin: megmeet_rectifier, link: can0}", "rect1"),
        ("pdu1: {plugin: pdu, link: can0}", "bitrate"),
    ],
)
def test_devices_that_conflict_on_a_link(load, device, expected):
    assert expected in "".join(mistakes(load, f"{VALID}  {device}\n"))


BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (BOMB, "aliases expanded"),
        ("a: &a [*a]", "aliases expanded"),
        ("a: " + "[" * 100_000, "nest"),
        ("- " * 100_000, "nested deeper"),
        ("#" * (MAX_SIZE + 1), "larger than the limit"),
        (b"PK\x03\x04", "workbook or an archive"),
        ("", "tagbridge init"),
    ],
    ids=["alias bomb", "alias loop", "deep", "deep block", "large", "zip", "empty"],
)
def test_what_is_no_configuration_is_refused(load, data, cause):
    assert cause in mistakes(load, data)[0]


def test_a_mangled_file_gives_a_site_or_its_mistakes(load):
    chance = random.Random(1)
    scraps = [*"{}[]:,-&*!|>'\"#\n\t\0", "~", "null", "1e999", "-1", "<<: ", "? ", "é", "9" * 40]
    refused = 0
    for _ in range(150):
        start = chance.randrange(len(VALID))
        try:
            load(VALID[:start] + chance.choice(scraps) + VALID[start + chance.randrange(12) :])
        except ConfigError as error:
            refused += 1
            assert all(problem.file for problem in error.problems)
    assert 100 < refused < 150
