"""The public optimizers. Each chooses parts, and combines them."""
