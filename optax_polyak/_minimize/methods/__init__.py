"""An epoch: of the default method, or of an Optax optimizer."""
