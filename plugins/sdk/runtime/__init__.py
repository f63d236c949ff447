"""Runs one driver on one link, for the host and the test kit alike. Internal."""
