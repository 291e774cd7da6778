"""The one exception that stands for a mistake in the input."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line: the cause, then the remedy."""
