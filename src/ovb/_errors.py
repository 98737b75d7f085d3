"""The one error that users are meant to see."""


class InputError(ValueError):
    """Bad data or options. The message names the file, the row or subject, and the cause."""
