"""The paper's experiments, for `optax-polyak reproduce`."""
