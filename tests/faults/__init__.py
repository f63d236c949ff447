"""The fault campaign and the soak."""
