"""Engineering units and their UNECE codes (OPC UA Part 8, 5.6.4)."""

UNECE_NAMESPACE = "http://www.opcfoundation.org/UA/units/un/cefact"

UNITS = {
    "V": ("VLT", "volt"),
    "mV": ("2Z", "millivolt"),
    "kV": ("KVT", "kilovolt"),
    "A": ("AMP", "ampere"),
    "mA": ("4K", "milliampere"),
    "Ah": ("AMH", "ampere hour"),
    "W": ("WTT", "watt"),
    "kW": ("KWT", "kilowatt"),
    "Wh": ("WHR", "watt hour"),
    "kWh": ("KWH", "kilowatt hour"),
    "VA": ("D46", "volt-ampere"),
    "kVA": ("KVA", "kilovolt-ampere"),
    "var": ("D44", "var"),
    "kvar": ("KVR", "kilovar"),
    "Hz": ("HTZ", "hertz"),
    "Ω": ("OHM", "ohm"),
    "kΩ": ("B49", "kiloohm"),
    "°C": ("CEL", "degree Celsius"),
    "K": ("KEL", "kelvin"),
    "%": ("P1", "percent"),
    "ms": ("C26", "millisecond"),
    "s": ("SEC", "second"),
    "min": ("MIN", "minute"),
    "h": ("HUR", "hour"),
    "Pa": ("PAL", "pascal"),
    "bar": ("BAR", "bar"),
}


def unece(symbol: str) -> tuple[int, str]:
    """The OPC UA unit id and the name of `symbol`. The id is -1 for a unit not listed."""
    if symbol not in UNITS:
        return -1, symbol
    code, name = UNITS[symbol]
    return int.from_bytes(code.encode()), name
