"""The alarm bits of the status signal. Bits 32 and up are its extension word."""

from typing import NamedTuple


class AlarmBit(NamedTuple):
    bit: int
    name: str
    message: str
    severity: int
    maskable: bool = True


SWITCHED_OFF_BIT = 9
WALK_IN_BIT = 11
STAGGERED_START_BIT = 16
INPUT_FAILURE_BIT = 29

ALARMS = (
    AlarmBit(0, "overvoltage_lockout", "Locked out by output over-voltage", 800),
    AlarmBit(1, "ambient_overtemperature", "Ambient air too hot", 600),
    AlarmBit(2, "module_fault", "Module fault", 800, maskable=False),
    AlarmBit(3, "protection", "Protection is active", 600, maskable=False),
    AlarmBit(4, "fan_fault", "Fan fault", 600),
    AlarmBit(8, "cold_shutdown", "Shut down by low temperature", 700, maskable=False),
    AlarmBit(12, "internal_overtemperature", "Too hot inside", 700, maskable=False),
    AlarmBit(14, "output_overvoltage", "Output over-voltage protection", 800, maskable=False),
    AlarmBit(17, "input_undervoltage", "Input voltage too low", 600),
    AlarmBit(18, "input_unbalance", "Input phases unbalanced", 400),
    AlarmBit(19, "phase_loss", "Input phase lost", 700),
    AlarmBit(20, "severe_current_imbalance", "Severe current imbalance: no load taken", 700),
    AlarmBit(22, "input_overvoltage", "Input voltage too high", 600),
    AlarmBit(23, "pfc_fault", "Power factor correction fault", 800),
    AlarmBit(24, "current_imbalance", "Current shared unevenly", 400),
    AlarmBit(25, "neutral_loss", "Middle wire (neutral) lost", 700),
    AlarmBit(26, "internal_communication", "Internal communication fault", 600),
    AlarmBit(27, "output_fuse", "Output fuse blown", 800),
    AlarmBit(INPUT_FAILURE_BIT, "input_failure", "Input power failed", 800),
    AlarmBit(30, "bus_unbalance", "Bus voltage severely unbalanced", 700),
    AlarmBit(31, "address_conflict", "Cabinet address conflict", 400),
    AlarmBit(32, "hardware_address", "Hardware address fault", 400),
    AlarmBit(33, "common_mode_voltage", "Input common-mode voltage fault", 600),
    AlarmBit(34, "relay_coil_short", "Main relay coil shorted", 800),
    AlarmBit(35, "input_reversed", "Input connected in reverse", 700),
)

# Working modules set reserved bits, so "any alarm" is not "not zero".
ANY_ALARM = sum(1 << alarm.bit for alarm in ALARMS)
