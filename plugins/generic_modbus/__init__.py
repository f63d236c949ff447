"""The generic_modbus plugin."""
