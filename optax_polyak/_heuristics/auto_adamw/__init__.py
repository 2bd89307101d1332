"""`auto_adamw`: a module for each part of its step."""
