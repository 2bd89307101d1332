"""`auto_svrg`: variance reduction that measures its own step size."""
