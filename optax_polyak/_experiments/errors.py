"""The error that the command prints without a traceback."""


class InputError(ValueError):
    """A file or option that the user can put right; the message says how."""
