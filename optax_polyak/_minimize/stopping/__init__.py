"""When a run stops, and with which status."""
