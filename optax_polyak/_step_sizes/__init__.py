"""Step-size rules, and the optimizers made of one rule."""
