"""The error that users are meant to read."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names it; commands print it with no traceback."""
