"""`jax.jit` for the large programs: quick to compile, and kept by the command between runs."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from spdhg_jax._core import checks
from spdhg_jax._core.promotion import standard_promotion

Options = tuple[tuple[str, Any], ...]

# XLA's simpler code generator for the CPU takes half the time to compile.
_SIMPLER_CODE = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)
_FEW_ENTRIES = 2**16  # in all the arguments; a run then takes milliseconds, however it is compiled


class Program:
    """A jitted function. The command sets a `runner`, which stores it.

    So that it can be stored, the function must depend on its arguments and the source alone.
    """

    runner: ClassVar[Callable[..., Any] | None] = None

    def __init__(self, function: Callable, runs_long: bool = False, **options: Any) -> None:
        """One that `runs_long` is worth a slower compilation, unless its arrays are small."""
        functools.update_wrapper(self, function)
        self.runs_long, self._compiled_with = runs_long, functools.cache(self._with_options)
        self.function, self.options, self.jitted = function, options, jax.jit(function, **options)

    @standard_promotion
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Inside another program it is part of that one, and even a constant is traced.
        if not checks.is_concrete((jax.device_put(0), args, kwargs)):
            return self.jitted(*args, **kwargs)
        if Program.runner is not None:
            return Program.runner(self, args, kwargs)
        return self._compiled_with(self.compiler_options((args, kwargs)))(*args, **kwargs)

    def compiler_options(self, arguments: Any) -> Options:
        """Less optimisation, where compiling takes longer than running."""
        if sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)) < _FEW_ENTRIES:
            return _if_known((*_SIMPLER_CODE, ("xla_backend_optimization_level", 1)))
        return () if self.runs_long else _if_known(_SIMPLER_CODE)

    def _with_options(self, options: Options) -> Callable:
        # Only an outermost `jit` may have any.
        return jax.jit(self.function, compiler_options=dict(options), **self.options)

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
def _if_known(options: Options) -> Options:
    """Not every XLA has them."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return ()
    return options
