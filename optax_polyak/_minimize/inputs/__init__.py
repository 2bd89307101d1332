"""What the user passes, made ready for compiled code."""
