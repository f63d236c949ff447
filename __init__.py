"""Tagbridge. The public Python API is `tagbridge.plugins.sdk`; all else is internal."""
