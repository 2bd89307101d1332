"""The variance-reduction wrapper, its coin, and the published methods on it."""
