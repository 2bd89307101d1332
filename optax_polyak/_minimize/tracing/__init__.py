"""The cache of compiled code. No other folder may use `jax.extend`."""
