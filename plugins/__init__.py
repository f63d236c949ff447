"""The plugin SDK and the built-in device plugins."""
