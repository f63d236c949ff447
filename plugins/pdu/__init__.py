"""The pdu plugin."""
