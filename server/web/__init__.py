"""The status page, health check and metrics."""
