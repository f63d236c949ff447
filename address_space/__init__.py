"""The model: tags, commands, quality, live values and register layout. It does no I/O."""
