"""The `optax-polyak` command. Imports the core, which never imports this."""
