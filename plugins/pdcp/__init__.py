"""The pdcp plugin."""
