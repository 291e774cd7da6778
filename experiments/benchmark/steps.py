"""The cost of one step: over its FFTs, with whole lines, and as the problem grows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import spdhg_jax as sj
from experiments import scans
from experiments.benchmark import measure

Row = tuple[str, str]
"""What was measured, and the figure."""


def step_rows(brain: scans.Slice, repeats: int) -> list[Row]:
    shape, key = brain.maps.shape[1:], jax.random.key(0)
    lines = sj.mri.line_mask(shape, 4, 8)
    scattered = sj.mri.random_mask(key, shape, float(lines.mean()), 0)
    l2, tv = sj.SquaredNorm(0.01), sj.TotalVariation(0.01)

    def simulated(coils: int, mask: jax.Array, g: sj.Functional = l2) -> sj.Problem:
        return sj.mri.sense(*scans.simulated_slice(coils, mask), g)

    def series(count: int) -> sj.Problem:
        kspace, maps = scans.simulated_slice(8, sj.mri.line_mask((96, 96), 6, 4))
        g = sj.TotalVariation(0.01, axes=(0,)) + sj.TotalVariation(0.002, axes=(1, 2))
        return sj.mri.sense(np.stack([np.roll(kspace, t % 6, -1) for t in range(count)]), maps, g)

    small, large = (sj.mri.random_mask(key, (n, n), 0.25) for n in (144, 450))
    problems = {
        "l2": sj.mri.sense(*brain, l2),
        "tv": sj.mri.sense(*brain, tv),
        "lines": simulated(8, jnp.asarray(lines)),
        "scattered": simulated(8, scattered),
        "8 coils": simulated(8, small, tv),
        "32 coils": simulated(32, small, tv),
        "80 coils": simulated(80, small, tv),
        "large": simulated(8, large, tv),
        "4 frames": series(4),
        "40 frames": series(40),
    }
    runs = {name: _one_step(problem) for name, problem in problems.items()}
    times = measure.interleaved(runs | {"fft": _fft_pair(jnp.asarray(brain.maps[0]))}, 3 * repeats)

    def ratio(over: str, under: str, factor: float = 1) -> str:
        return measure.spread([factor * value for value in measure.ratios(times, over, under)])

    def memory(name: str, base: str = "8 coils") -> str:
        return f"{_compiled_bytes(problems[name]) / _compiled_bytes(problems[base]):.3g}×"

    return [
        ("A step over its FFT pair, L2", ratio("l2", "fft")),
        ("A step over its FFT pair, TV", ratio("tv", "fft")),
        ("A step with whole lines over one with a 2D mask, L2", ratio("lines", "scattered")),
        ("A step with 32 coils over one with 8", ratio("32 coils", "8 coils")),
        ("An epoch with 10× the coils", ratio("80 coils", "8 coils", 10)),
        ("An epoch with 9.8× the pixels", ratio("large", "8 coils")),
        ("An epoch with 10× the frames", ratio("40 frames", "4 frames")),
        ("The solver's arrays with 10× the frames", memory("40 frames", "4 frames")),
        ("The solver's arrays with 10× the coils", memory("80 coils")),
        ("The solver's arrays with 9.8× the pixels", memory("large")),
    ]


def _one_step(problem: sj.Problem) -> Callable[[], float]:
    epochs, state = 320 // problem.count, sj.init(problem)
    norms = sj.operator_norms(problem)

    def run() -> None:
        options: dict = {"sampling": "shuffled", "state": state, "norms": norms}
        jax.block_until_ready(sj.spdhg(problem, jax.random.key(0), epochs, **options))

    run()
    return lambda: measure.timed(run)() / (epochs * problem.count)


def _fft_pair(image: jax.Array, count: int = 320) -> Callable[[], float]:
    @jax.jit
    def pairs(x: jax.Array) -> jax.Array:
        return lax.fori_loop(0, count, lambda _, x: jnp.fft.ifft2(jnp.fft.fft2(x)), x)

    pairs(image).block_until_ready()
    return lambda: measure.timed(lambda: pairs(image).block_until_ready())() / count


def _compiled_bytes(problem: sj.Problem) -> int:
    run = jax.jit(lambda problem: sj.spdhg(problem, jax.random.key(0), 1, sampling="shuffled"))
    sizes = run.lower(problem).compile().memory_analysis()
    assert sizes is not None
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
