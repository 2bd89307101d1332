"""A warm-up around AdaSPS or AdaSLS."""


def safeguarded(rule, warmup_steps):
    return rule
