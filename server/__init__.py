"""The host: configuration, plugins, write policy, command line and the servers."""
