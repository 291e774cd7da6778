"""`jax.jit` for the large programs on the way to an image, which the command keeps between runs."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax


class Program:
    """A jitted function. In the library it is nothing more; the command sets `runner`.

    So that it can be stored, the function must depend on its arguments and the source alone.
    """

    runner: ClassVar[Callable[..., Any] | None] = None

    def __init__(self, function: Callable, runs_long: bool = False, **options: Any) -> None:
        """One that `runs_long` is worth a slower compilation."""
        functools.update_wrapper(self, function)
        self.runs_long = runs_long
        self.function, self.options, self.jitted = function, options, jax.jit(function, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if Program.runner is None:
            return self.jitted(*args, **kwargs)
        return Program.runner(self, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.jitted, name)


def program(
    function: Callable | None = None,
    *,
    static_argnames: str | tuple[str, ...] = (),
    donate_argnames: str | tuple[str, ...] = (),
    runs_long: bool = False,
) -> Any:
    """Used as `jax.jit` is."""
    given = {"static_argnames": static_argnames, "donate_argnames": donate_argnames}
    options = {key: (names,) if isinstance(names, str) else names for key, names in given.items()}
    if function is None:
        return lambda function: Program(function, runs_long, **options)
    return Program(function, runs_long, **options)
