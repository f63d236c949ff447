"""Faults that users of other gateways have reported, each tried on the whole running gateway."""
