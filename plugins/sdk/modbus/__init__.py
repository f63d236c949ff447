"""A Modbus client for drivers."""
