"""The paper's Polyak rule, adapted to neural networks."""
