"""Parts that go with any optimizer: projection, averaging, chunked gradients."""
