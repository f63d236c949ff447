"""The registers of an industrial battery: one top controller, and up to 20 clusters."""

from collections.abc import Iterator
from functools import cache

from ..sdk.modbus import Bits
from .codec import AnyBit
from .rows import (
    FAULT,
    NOTICE,
    PERCENT,
    WARNING,
    Row,
    Sheet,
    alarm,
    any_of,
    flag,
    long,
    measure,
    part,
    state,
    whole,
)

MAX_CLUSTERS = 20

_BATTERY_MODELS = {0: "none", 22: "M48112-S", 42: "M38344-S", 57: "M48240-S"}
_CONTROLLER_MODELS = {
    15: "HV900112",
    26: "HV50056",
    38: "HV900105",
    41: "HV90086",
    50: "HV900120",
    56: "HV900120-HE",
}
_MODULE_MODELS = {
    14: "M48112-S",
    25: "M4856-S",
    37: "M38210-S",
    40: "M38344-S",
    49: "M19360-S",
    55: "M48240-S",
}
_CHARGING = {0: "forbidden", 1: "allowed", 2: "forced"}
_CUTOFFS = {0: "connected", 2: "cut off once", 3: "cut off three times"}
_CUTOFF_CAUSES = (
    "none",
    "terminal too hot",
    "cell too hot",
    "too cold to charge",
    "too cold to discharge",
    "temperatures differ",
    "cell voltage too high",
    "cell voltage too low",
    "charge current too high",
    "discharge current too high",
    "insulation fault",
    "module lost",
    "top controller lost",
    "temperature sensor fault",
    "relay fault",
    "converter lost",
    "undervoltage shutdown fault",
    "total voltage implausible",
    "insulation monitor lost",
    "module serial number repeated",
    "module id repeated",
    "module ids not consecutive",
    "current sensor fault",
    "energy manager lost",
)
_RESET_CAUSES = {
    "power_on": "power-on",
    "undervoltage": "undervoltage",
    "pin": "the reset pin",
    "software": "software",
    "configuration": "a configuration mismatch",
    "watchdog": "the watchdog",
}

# From 0xA100, four registers each.
_CLUSTER_FAULTS = (
    ("charge_overcurrent", "Cluster charge current too high", FAULT),
    ("discharge_overcurrent", "Cluster discharge current too high", FAULT),
    ("terminal", "Cluster terminal fault: printed as overcurrent, probably heat", FAULT),
    ("cell_overtemperature", "Cluster cell too hot", FAULT),
    ("charge_undertemperature", "Cluster too cold to charge", FAULT),
    ("discharge_undertemperature", "Cluster too cold to discharge", FAULT),
    ("cell_overvoltage", "Cluster cell voltage too high", FAULT),
    ("cell_undervoltage", "Cluster cell voltage too low", FAULT),
    ("temperature_spread", "Cluster cell temperatures differ too much", FAULT),
    ("voltage_spread", "Cluster cell voltages differ too much", FAULT),
    ("insulation", "Cluster insulation fault", FAULT),
    ("module_lost", "No contact with a module of a cluster", FAULT),
    ("temperature_sensor", "Cluster temperature sensor fault", FAULT),
    ("wiring", "Cluster wiring harness fault", FAULT),
    ("high_voltage_box_lost", "No contact with a cluster's high-voltage box", FAULT),
    ("voltage_sensor", "Cluster voltage measurement fault", FAULT),
    ("relay", "Cluster relay fault", FAULT),
    ("cut_off", "A cluster is cut off", FAULT),
    ("insulation_monitor_lost", "No contact with a cluster's insulation monitor", FAULT),
    ("module_serial_repeated", "Two modules have the same serial number", FAULT),
    ("module_id_repeated", "Two modules have the same id", FAULT),
    ("module_id_gap", "Module ids are not consecutive", FAULT),
    ("current_sensor", "Cluster current sensor fault", FAULT),
    ("no_modules", "A cluster finds no modules", FAULT),
    ("no_bottom", "A cluster reports the fault 'no bottom'", FAULT),
    ("forced_relay_failed", "Forcing a cluster's relay closed has failed", FAULT),
    ("relay_forced", "A cluster's relay is forced closed", WARNING),
    ("factory_test", "A cluster is in factory test mode", NOTICE),
)
_STATE_FAULTS = {
    0: ("controller_serial_repeated", "Two cluster controllers have the same serial number", FAULT),
    1: ("controller_id_repeated", "Two cluster controllers have the same id", FAULT),
    2: ("controller_id_gap", "Cluster controller ids are not consecutive", FAULT),
    3: ("module_counts_differ", "Clusters have different numbers of modules", FAULT),
    4: ("manager_lost", "The battery has no contact with the energy manager", FAULT),
    5: ("total_voltage", "Total battery voltage is implausible", FAULT),
    6: ("paralleling", "Connecting the clusters in parallel has failed", FAULT),
    7: ("no_controllers", "No cluster controller was found", FAULT),
    9: ("module_versions_differ", "Module versions differ", WARNING),
    10: ("monitor_versions_differ", "Insulation monitor versions differ", WARNING),
    11: ("controller_versions_differ", "Cluster controller versions differ", WARNING),
}


def _version(address: int, name: str, description: str) -> Row:
    return measure(address, name, description, "u16", 0.01)


def _temperature(address: int, name: str, description: str) -> Row:
    return measure(address, name, description, "i16", 0.1, "°C", offset=-40)


def _electrical(start: int) -> list[Row]:
    return [
        measure(start, "voltage", "Voltage", "u16", 0.1, "V"),
        measure(start + 1, "current", "Current", "i16", 0.1, "A"),
        measure(start + 2, "insulation_resistance", "Insulation resistance", "u16", 1, "kΩ"),
        measure(start + 3, "soc", "State of charge", "u16", 0.4, "%", PERCENT),
        measure(start + 4, "soh", "State of health", "u16", 0.4, "%", PERCENT),
    ]


def _cells(start: int) -> list[Row]:
    return [
        measure(start, "min_cell_voltage", "Lowest cell voltage", "u16", 0.001, "V"),
        whole(start + 1, "min_cell_voltage_id", "Cell with the lowest voltage"),
        measure(start + 2, "max_cell_voltage", "Highest cell voltage", "u16", 0.001, "V"),
        whole(start + 3, "max_cell_voltage_id", "Cell with the highest voltage"),
        _temperature(start + 4, "min_cell_temperature", "Lowest cell temperature"),
        whole(start + 5, "min_cell_temperature_id", "Cell with the lowest temperature"),
        _temperature(start + 6, "max_cell_temperature", "Highest cell temperature"),
        whole(start + 7, "max_cell_temperature_id", "Cell with the highest temperature"),
    ]


def _restarts(start: int) -> Iterator[Row]:
    for bit, (name, cause) in enumerate(_RESET_CAUSES.items()):
        yield flag(start, bit, f"reset_by_{name}", f"The logged reset came from {cause}")
    yield part(start, Bits(6, 2), "reset_type", "Kind of log entry", {0: "none", 1: "reset"})
    yield whole(start + 1, "restart_count", "Times that the controller has restarted")


def _fault_masks() -> Iterator[Row]:
    for index, (name, message, _) in enumerate(_CLUSTER_FAULTS):
        yield long(0xA100 + 4 * index, f"{name}_high", f"{message}: clusters, high half")
        yield long(0xA102 + 4 * index, f"{name}_low", f"{message}: clusters, low half")


_TOP = [
    *_electrical(0xA009),
    *_cells(0xA00E),
    _temperature(0xA008, "max_terminal_temperature", "Highest terminal temperature"),
    whole(0xA016, "max_terminal_temperature_id", "Terminal with the highest temperature"),
    measure(0xA005, "max_charge_current", "Charge current limit", "u16", 0.1, "A"),
    measure(0xA006, "max_discharge_current", "Discharge current limit", "u16", 0.1, "A"),
    part(0xA007, Bits(0, 2), "charging", "Whether the battery may be charged", _CHARGING),
    flag(0xA007, 2, "discharge_allowed", "The battery may be discharged"),
    flag(0xA007, 3, "calibrating", "The state of charge is being calibrated"),
    whole(0xA01D, "cluster_count", "Number of clusters"),
    long(0xA000, "serial", "Serial number of the top controller"),
    _version(0xA002, "firmware_version", "Firmware of the top controller"),
    whole(0xA003, "protocol_version", "Protocol version"),
    _version(0xA004, "hardware_version", "Hardware of the top controller"),
    state(0xA017, "model", "Battery model", _BATTERY_MODELS),
    state(0xA018, "controller_model", "Model of the cluster controllers", _CONTROLLER_MODELS),
    state(0xA019, "insulation_monitor_model", "Model of the insulation monitors", _MODULE_MODELS),
    state(0xA01A, "module_model", "Model of the modules", _MODULE_MODELS),
    *_restarts(0xA01B),
    part(0xA01B, Bits(8, 8), "reset_entry", "Number of the log entry, 1 to 20"),
    flag(0xA170, 8, "manager_watched", "Losing the energy manager counts as a fault"),
    whole(0xA170, "state_bits", "State and fault bits, as shown under alarm"),
    whole(0xA171, "state_bits_2", "The next register, where some firmware may put those bits"),
]
_TOP_ALARMS = [
    *(alarm(0xA100 + 4 * n, any_of(4), *fault) for n, fault in enumerate(_CLUSTER_FAULTS)),
    *(alarm(0xA170, Bits(bit), *fault) for bit, fault in _STATE_FAULTS.items()),
]
INDUSTRIAL = [
    Sheet("industrial", 4000, _TOP),
    Sheet("industrial.alarm", 4200, _TOP_ALARMS),
    Sheet("industrial.faults", 4300, list(_fault_masks())),
]


@cache
def cluster(number: int) -> Sheet:
    at = 0xA100 + 0x100 * number
    title = f"Cluster {number}"
    members = [
        *_electrical(at + 0x05),
        *_cells(at + 0x21),
        flag(at + 0x04, 0, "main_relay_closed", "The main relay is closed"),
        flag(at + 0x04, 1, "precharge_relay_closed", "The precharge relay is closed"),
        flag(at + 0x04, 2, "breaker_closed", "The breaker is closed"),
        flag(at + 0x04, 3, "negative_relay_closed", "The negative relay is closed"),
        part(at + 0x1D, Bits(0, 2), "cutoff", "Whether the cluster is cut off", _CUTOFFS),
        part(at + 0x1D, Bits(3, 6), "cutoff_cause", "Why", dict(enumerate(_CUTOFF_CAUSES))),
        whole(at + 0x1C, "module_count", "Number of modules"),
        long(at + 0x0A, "modules_lost", "Bits for modules that do not answer"),
        long(at + 0x0C, "temperature_sensor_faults", "Bits for failed temperature sensors"),
        long(at + 0x0E, "wiring_faults", "Bits for wiring harness faults"),
        long(at + 0x10, "balancing", "Bits for balancing"),
        long(at + 0x12, "balancer_switch_faults", "Bits for failed balancer switches"),
        long(at + 0x16, "passive_balancing", "Bits for passive balancing"),
        long(at + 0x18, "boost_balancing", "Bits for boost balancing"),
        long(at + 0x1A, "buck_balancing", "Bits for buck balancing"),
        long(at, "serial", "Serial number of the cluster controller"),
        _version(at + 0x02, "firmware_version", "Firmware of the cluster controller"),
        _version(at + 0x03, "hardware_version", "Hardware of the cluster controller"),
        _version(at + 0x14, "insulation_monitor_firmware", "Firmware of the insulation monitor"),
        _version(at + 0x15, "insulation_monitor_hardware", "Hardware of the insulation monitor"),
        state(at + 0x20, "model", "Model of the cluster controller", _CONTROLLER_MODELS),
        *_restarts(at + 0x1E),
        alarm(at + 0x1D, AnyBit((0b10,)), "alarm.cut_off", f"{title} is cut off"),
        alarm(at + 0x0A, any_of(2), "alarm.module_lost", f"{title} has lost a module"),
        alarm(at + 0x0C, any_of(2), "alarm.temperature_sensor", f"{title} sensor fault"),
        alarm(at + 0x0E, any_of(2), "alarm.wiring", f"{title} wiring harness fault"),
        alarm(at + 0x12, any_of(2), "alarm.balancer_switch", f"{title} balancer switch fault"),
    ]
    return Sheet(f"cluster.{number}", 4800 + 200 * number, members)
