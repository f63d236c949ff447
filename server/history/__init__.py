"""Keeps chosen values and all events in SQLite."""
