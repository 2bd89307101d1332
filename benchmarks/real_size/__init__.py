"""`auto_adamw` on models of GPT-2's size."""
