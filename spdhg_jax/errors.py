"""The one exception that stands for a mistake in the input."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line: the cause, then the remedy.

    Examples:
        >>> try:
        ...     sj.L1(-1.0)
        ... except sj.InputError as error:
        ...     print(error)
        weight (λ) must be 0 or more, but it is -1
    """
