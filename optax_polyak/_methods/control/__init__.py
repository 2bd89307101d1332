"""What `mu=None` and `auto_svrg` share: a step size, scales, and recovery."""
