"""History of values, alarms and events, kept in SQLite."""
