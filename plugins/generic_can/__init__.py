"""The generic_can plugin."""
