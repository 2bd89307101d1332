"""Our own optimizers, which have no proof."""
