"""The OPC UA server: the only importer of asyncua."""
