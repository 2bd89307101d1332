"""Optimizers for neural networks."""
