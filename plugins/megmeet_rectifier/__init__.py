"""The megmeet_rectifier plugin."""
