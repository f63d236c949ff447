"""The tags that every OPC UA server here has: Doubles in volts, with a range, in folders.

Tag number n holds n at first. Each line on standard input adds 1 to all of them.
"""

FOLDER_SIZE = 100
RANGE = (0.0, 1e6)


def folder_name(number: int) -> str:
    return f"folder_{number // FOLDER_SIZE}"


def tag_name(number: int) -> str:
    return f"voltage_{number % FOLDER_SIZE}"


def path(number: int) -> str:
    return f"ramp.{folder_name(number)}.{tag_name(number)}"
