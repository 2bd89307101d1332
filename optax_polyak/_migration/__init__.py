"""Converting what earlier releases stored."""
