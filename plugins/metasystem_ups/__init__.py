"""The metasystem_ups plugin."""
