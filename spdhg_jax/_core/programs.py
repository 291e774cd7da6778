"""`jax.jit` for the large programs: quick to compile, and kept by the command between runs."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from spdhg_jax._core import checks

_FEW_ENTRIES = 2**16  # with fewer, both of XLA's code generators give equally fast loops


class Program:
    """A jitted function. The command sets a `runner`, which stores it.

    So that it can be stored, the function must depend on its arguments and the source alone.
    """

    runner: ClassVar[Callable[..., Any] | None] = None

    def __init__(self, function: Callable, runs_long: bool = False, **options: Any) -> None:
        """One that `runs_long` is worth a slower compilation, unless its arrays are small."""
        functools.update_wrapper(self, function)
        self.runs_long = runs_long
        self.function, self.options, self.jitted = function, options, jax.jit(function, **options)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Inside another program it is part of that one, and even a constant is traced.
        if not checks.is_concrete((jax.device_put(0), args, kwargs)):
            return self.jitted(*args, **kwargs)
        if Program.runner is not None:
            return Program.runner(self, args, kwargs)
        return (self._quick if self.is_brief((args, kwargs)) else self.jitted)(*args, **kwargs)

    def is_brief(self, arguments: Any) -> bool:
        """Whether compiling it will take longer than running it."""
        sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
        return not self.runs_long or sum(sizes) < _FEW_ENTRIES

    @functools.cached_property
    def _quick(self) -> Callable:
        # Only an outermost `jit` may have options.
        return jax.jit(self.function, compiler_options=compiler_options(True), **self.options)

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


@functools.cache
def compiler_options(is_brief: bool) -> dict[str, Any] | None:
    """XLA's simpler code generator takes half the time to compile. Not every XLA has it."""
    if not is_brief:
        return None
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: (), compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return options
