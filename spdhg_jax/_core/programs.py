"""`jax.jit` for the large programs: quick to compile, ahead of need, and kept by the command."""

import contextvars
import functools
import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, ClassVar, NamedTuple

import jax

from spdhg_jax._core import checks
from spdhg_jax._core.devices import default_platform, platform_of
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.threads import in_background, result_of

Options = tuple[tuple[str, Any], ...]

# XLA's simpler code generator for the CPU takes half the time to compile.
_SIMPLER_CODE = ("xla_cpu_use_fusion_emitters", False), ("xla_cpu_parallel_codegen_split_count", 1)
_LEVEL = "xla_backend_optimization_level"
_ONE_CORE = (
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
_ON_A_GPU = (
    # Flushes subnormals, as a CPU does. JAX 0.10.2 to 0.11.0 use the native atomic add only then.
    ("xla_gpu_ftz", True),
    # The few kernels between two FFTs are then launched together, as one CUDA graph.
    ("xla_gpu_graph_min_graph_size", 2),
)
_FEW_ENTRIES = 2**16  # in all the arguments; a run then takes milliseconds, however it is compiled
_MOST_KEPT = 32  # signatures of one program, so that a long-lived process does not fill the memory
_is_rehearsing = contextvars.ContextVar("is_rehearsing", default=False)


class Signature(NamedTuple):
    """All that a call's tracing can read. Each pair is of the donated arguments and the rest."""

    fixed: tuple[tuple[str, Any], ...]
    trees: tuple[Any, Any]
    types: tuple[tuple, ...]
    is_double: bool


class Program:
    """A jitted function. It must depend on its arguments and the source alone."""

    store: ClassVar[Callable[..., Callable] | None] = None
    """The command's. Given a program, a signature, its function and its shapes: that, traced."""
    are_brief: ClassVar[bool] = False
    """The command sets this for one slice, whose programs run for less time than they compile."""

    def __init__(
        self, function: Callable, runs_long: bool = False, on_one_core: bool = False, **options: Any
    ) -> None:
        """One that `runs_long` is worth a slower compilation, unless its arrays are small.

        One that threads run side by side stays `on_one_core`, where its arrays are in the cache.
        """
        functools.update_wrapper(self, function)
        self.runs_long, self.on_one_core = runs_long, on_one_core
        self.function, self.options, self.jitted = function, options, jax.jit(function, **options)
        self._compiled_with = functools.cache(self._with_options)
        self._bind, self._lock = inspect.signature(function).bind, threading.Lock()
        self._ahead: dict[Signature, tuple[Callable, Future]] = {}

    @standard_numerics
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _is_rehearsing.get():
            signature, leaves = self._flattened(args, kwargs)
            return self._prepared(signature)[0](*leaves)
        # Inside another program it is part of that one, and even a constant is traced.
        if checks.is_tracing() or not checks.is_concrete((args, kwargs)):
            return self.jitted(*args, **kwargs)
        if Program.store is not None or self._ahead:
            signature, leaves = self._flattened(args, kwargs)
            if (Program.store or signature in self._ahead) and _may_go_ahead(leaves):
                return result_of(self._prepared(signature)[1])(*leaves)
        return self._compiled_with(self.compiler_options(jax.tree.leaves((args, kwargs))))(
            *args, **kwargs
        )

    def compiler_options(self, leaves: list) -> Options:
        """Less optimisation, where compiling takes longer than running."""
        options: Options
        if (platform := platform_of(leaves)) != "cpu":
            return _ON_A_GPU if platform == "gpu" else ()
        if Program.are_brief and not self.runs_long:
            options = (*_SIMPLER_CODE, (_LEVEL, 0))
        elif sum(getattr(leaf, "size", 1) for leaf in leaves) < _FEW_ENTRIES:
            options = (*_SIMPLER_CODE, (_LEVEL, 1))
        else:
            options = () if self.runs_long and not Program.are_brief else _SIMPLER_CODE
            options += _ONE_CORE if self.on_one_core else ()
        return tuple(option for option in options if option[0] in _known_options())

    def _with_options(self, options: Options) -> Callable:
        # Only an outermost `jit` may have any.
        return jax.jit(
            self.function,
            compiler_options=dict(options),
            keep_unused=bool(self.options["donate_argnames"]),
            **self.options,
        )

    def _flattened(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Signature, tuple]:
        given = dict(self._bind(*args, **kwargs).arguments)
        fixed = tuple((n, given.pop(n)) for n in self.options["static_argnames"] if n in given)
        donated = {n: given.pop(n) for n in self.options["donate_argnames"] if n in given}
        leaves, trees = zip(*map(jax.tree.flatten, (donated, given)), strict=True)
        found = (map(jax.typeof, some) for some in leaves)
        types = tuple(tuple((t.shape, t.dtype, t.weak_type) for t in some) for some in found)
        return Signature(fixed, trees, types, jax.enable_x64.value), leaves

    def _prepared(self, signature: Signature) -> tuple[Callable, Future]:
        """The function of the leaves, and its machine code, which another thread compiles."""
        with self._lock:
            if signature not in self._ahead:
                # In a context of its own, since the programs inside it are part of it.
                self._ahead[signature] = contextvars.Context().run(self._prepare, signature)
            if len(self._ahead) > _MOST_KEPT:
                del self._ahead[next(iter(self._ahead))]
            return self._ahead[signature]

    def _prepare(self, signature: Signature) -> tuple[Callable, Future]:
        fixed, (donated, rest), types, _ = signature
        shapes = [[jax.ShapeDtypeStruct(s, d, weak_type=w) for s, d, w in some] for some in types]

        def flat(used_up: list, kept: list) -> Any:
            return self.jitted(**dict(fixed), **donated.unflatten(used_up), **rest.unflatten(kept))

        traced = flat if Program.store is None else Program.store(self, signature, flat, shapes)

        def call(used_up: list, kept: list) -> Any:
            return traced(used_up, kept)

        call.__name__ = self.function.__name__
        options = dict(self.compiler_options(shapes[0] + shapes[1]))
        lowered = jax.jit(call, donate_argnums=0, keep_unused=True, compiler_options=options).lower(
            *shapes
        )
        return traced, in_background(lowered.compile)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.jitted, name)


def program(
    function: Callable | None = None,
    *,
    static_argnames: str | tuple[str, ...] = (),
    donate_argnames: str | tuple[str, ...] = (),
    runs_long: bool = False,
    on_one_core: bool = False,
) -> Any:
    """Used as `jax.jit` is."""
    given = {"static_argnames": static_argnames, "donate_argnames": donate_argnames}
    options = {key: (names,) if isinstance(names, str) else names for key, names in given.items()}

    def make(function: Callable) -> Program:
        return Program(function, runs_long, on_one_core, **options)

    return make if function is None else make(function)


def rehearse(function: Callable[..., object], *args: Any) -> None:
    """Begin to compile, side by side, the programs that the function calls. Nothing runs."""

    def traced(*args: Any) -> None:
        _is_rehearsing.set(True)
        function(*args)

    if _may_go_ahead(()) and not jax.config.values["jax_disable_jit"]:
        contextvars.copy_context().run(jax.eval_shape, traced, *args)


def _may_go_ahead(leaves: tuple[list, ...]) -> bool:
    """Such machine code is for the first CPU. All else is left to `jit`."""
    is_on_cpu = default_platform() == "cpu" and platform_of(leaves) == "cpu"
    if not is_on_cpu or jax.default_device.value is not None:
        return False
    arrays = (leaf for some in leaves for leaf in some if isinstance(leaf, jax.Array))
    return jax.device_count() == 1 or all(a.devices() == {jax.devices()[0]} for a in arrays)


@functools.cache
def _known_options() -> set[str]:
    """Not every XLA has them all."""
    nothing = jax.jit(lambda: ()).lower()

    def are_known(options: Options) -> bool:
        try:
            nothing.compile(dict(options))
        except jax.errors.JaxRuntimeError:
            return False
        return True

    every = (*_SIMPLER_CODE, *_ONE_CORE, (_LEVEL, 1))
    are_all_known = are_known(every)
    return {option[0] for option in every if are_all_known or are_known((option,))}
