"""`jax.jit` with the compiler options that suit a call's device and size."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any

import jax

from spdhg_jax._core import checks
from spdhg_jax._core.devices import platform_of
from spdhg_jax._core.numerics import standard_numerics

Options = dict[str, Any]

# XLA's simpler code generator for the CPU takes half the time to compile. Its parts are compiled
# on all cores, and more than 8 of them gain nothing.
SIMPLER_CODE: Options = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 8,
}
LEVEL = "xla_backend_optimization_level"
_ONE_CORE: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
_ON_A_GPU: Options = {
    # Flushes subnormals, as a CPU does. JAX 0.10.2 to 0.11.0 use the native atomic add only then.
    "xla_gpu_ftz": True,
    # The few kernels between two FFTs are then launched together, as one CUDA graph.
    "xla_gpu_graph_min_graph_size": 2,
}
_FEW_ENTRIES = 2**16  # in all the arguments; a run then takes milliseconds, however it is compiled
# The simpler code is up to three times slower, most of all over a sparse matrix.
_MANY_ENTRIES, _MANY_INDICES = 2**21, 2**18


class Compiler:
    """How an outermost call of a `program` is compiled. The command has a subclass."""

    def cpu_options(self, arrays: list, runs_long: bool) -> Options:
        """Less optimisation, where compiling takes longer than running."""
        entries = sum(array.size for array in arrays)
        if entries < _FEW_ENTRIES:
            return SIMPLER_CODE | {LEVEL: 1}
        indices = sum(array.size for array in arrays if array.dtype == "int32")
        is_large = entries >= _MANY_ENTRIES or indices >= _MANY_INDICES
        return {} if runs_long or is_large else SIMPLER_CODE

    def jit(self, function: Callable, **arguments: Any) -> Callable:
        return jax.jit(function, **arguments)


_compiler = Compiler()

is_one_of_many = contextvars.ContextVar("is_one_of_many", default=False)
"""Set by a thread that solves beside others, so that all its programs stay on one core.

With JAX 0.11.2 an FFT waits for idle threads of XLA, and would wait for ever if each ran a solve.
"""


def use_compiler(compiler: Compiler) -> None:
    """For the whole process, so only an application calls this."""
    global _compiler
    _compiler = compiler


def program(
    function: Callable | None = None,
    *,
    static_argnames: str | tuple[str, ...] = (),
    donate_argnames: str | tuple[str, ...] = (),
    runs_long: bool = False,
    on_one_core: bool = False,
) -> Any:
    """Used as `jax.jit` is. The function must depend on its arguments and the source alone.

    One that `runs_long` is worth a slower compilation, unless its arrays are small. One that
    threads run side by side stays `on_one_core`, where its arrays are in the cache.
    """
    names: Options = {
        "static_argnames": _as_tuple(static_argnames),
        "donate_argnames": _as_tuple(donate_argnames),
    }
    if function is None:
        return functools.partial(program, **names, runs_long=runs_long, on_one_core=on_one_core)
    nested = jax.jit(function, **names)

    @functools.cache
    def outermost(compiler: Compiler, **options: Any) -> Callable:
        keep_unused = bool(donate_argnames)  # an argument that is dropped cannot be donated
        return compiler.jit(function, compiler_options=options, keep_unused=keep_unused, **names)

    @standard_numerics
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        # Only an outermost `jit` may have compiler options.
        if checks.is_tracing() or not checks.is_concrete(leaves):
            return nested(*args, **kwargs)
        options = _options(leaves, runs_long, on_one_core)
        return outermost(_compiler, **options)(*args, **kwargs)

    return call


def _as_tuple(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names


def _options(leaves: list, runs_long: bool, on_one_core: bool) -> Options:
    platform = platform_of(leaves)
    if platform != "cpu":
        return _ON_A_GPU if platform == "gpu" else {}
    options = _compiler.cpu_options([leaf for leaf in leaves if hasattr(leaf, "size")], runs_long)
    if jax.config.values["jax_disable_most_optimizations"]:  # which our own level would override
        options = options | {LEVEL: 0}
    if on_one_core or is_one_of_many.get():
        options = options | _ONE_CORE
    return {name: value for name, value in options.items() if name in _known_cpu_options()}


@functools.cache
def _known_cpu_options() -> set[str]:
    """Not every XLA has them all."""
    nothing = jax.jit(lambda: ()).lower()

    def are_known(options: Options) -> bool:
        try:
            nothing.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    every = SIMPLER_CODE | _ONE_CORE | {LEVEL: 1}
    if are_known(every):
        return set(every)
    return {name for name, value in every.items() if are_known({name: value})}
