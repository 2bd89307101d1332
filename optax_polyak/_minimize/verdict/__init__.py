"""When a run stops, and what it may claim."""
