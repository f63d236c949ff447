"""The alphaess plugin."""
