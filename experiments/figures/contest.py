"""A race between SPDHG and PDHG to a given distance from the minimiser, each at its best γ."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import spdhg_jax as sj
from experiments.figures.cache import Arrays
from experiments.figures.methods import PDHG, SPDHG, Method
from experiments.figures.reference import conjugate_gradients
from experiments.figures.runs import true_norms
from experiments.figures.setup import Case, Contest, make_problem


class Entry(NamedTuple):
    """How one method runs a timed race."""

    method: Method
    gamma: float
    norms: tuple[float, ...]
    epochs: int


def count_epochs(case: Case, contest: Contest, tuning_seed: int, seeds: tuple[int, ...]) -> Arrays:
    """For each method: its norms, its best γ, and the epochs that it then needs with each seed."""
    problem, target = make_problem(case), conjugate_gradients(case)["x"]

    def enter(method: Method) -> Arrays:
        norms = true_norms(case, method)

        def epochs(gamma: float, limit: float, seed: int = tuning_seed) -> float:
            goal = (target, contest.distance, float(limit))
            return float(_epochs_to_reach(problem, method, gamma, norms, seed, *goal))

        gamma = best_gamma(epochs, contest.max_epochs, contest.gammas_per_octave)
        matter = method.seeds_among(seeds)
        needed = [epochs(gamma, contest.max_epochs, seed) for seed in matter]
        if not np.all(np.isfinite(needed)):
            raise RuntimeError(f"{method} needs over {contest.max_epochs} epochs for {case}")
        # How much the grid could matter: the epochs one grid point to either side.
        ratio = 2 ** (1 / contest.gammas_per_octave)
        nearby = [epochs(gamma * ratio**k, contest.max_epochs) for k in (-1, 0, 1)]
        found = {"norms": norms, "gamma": gamma, "epochs": needed, "nearby_epochs": nearby}
        return {f"{method} {name}": value for name, value in found.items()}

    return enter(SPDHG) | enter(PDHG)


def best_gamma(epochs: Callable[[float, float], float], limit: float, per_octave: int) -> float:
    """The γ on the grid 2^(k / per_octave) with the fewest `epochs(γ, limit)`.

    It tries every octave from 2⁻¹⁴ to 2⁴. The epochs have two valleys, in which g or f* damps the
    iterates, so it goes on to halve the spacing in each valley that is near the best.
    """
    tried: dict[float, float] = {}

    def needed(power: float) -> float:
        if power not in tried:
            # A run stops as soon as it has clearly lost.
            tried[power] = epochs(2.0**power, min([limit, *(1.5 * n for n in tried.values())]))
        return tried[power]

    def descend(power: float) -> float:
        for halving in range(1, per_octave.bit_length()):
            power = min(power, power - 0.5**halving, power + 0.5**halving, key=needed)
        return power

    # Far-apart octaves go first: one of them is good, and cuts the others short.
    octaves = {power: needed(power) for power in sorted(range(-14, 5), key=lambda k: (k % 5, -k))}
    valleys = [
        power
        for power, count in octaves.items()
        if count <= min(octaves.get(power + side, np.inf) for side in (-1, 1))
        and count <= min(limit, 1.5 * min(octaves.values()))
    ]
    return 2.0 ** min(map(descend, valleys), key=needed, default=0)


def timings(races: tuple[tuple[Case, tuple[Entry, ...]], ...], rounds: int, seed: int) -> Arrays:
    """Seconds `(race, round, entry)`, compiled beforehand and with the entries taking turns."""

    def seconds(problem: sj.Problem, entry: Entry) -> float:
        norms = jnp.asarray(entry.norms)
        start = time.perf_counter()
        _run(problem, entry.method, entry.gamma, norms, seed, entry.epochs).block_until_ready()
        return time.perf_counter() - start

    def race(case: Case, entries: tuple[Entry, ...]) -> list[list[float]]:
        problem = make_problem(case)
        for entry in entries:
            seconds(problem, entry._replace(epochs=1))
        return [[seconds(problem, entry) for entry in entries] for _ in range(rounds)]

    measured = [race(case, entries) for case, entries in races]
    return {"seconds": measured, "load_average": os.getloadavg()[0], "cores": os.cpu_count()}


def _epoch(
    problem: sj.Problem, method: Method, gamma: float, norms: Array, seed: int
) -> Callable[[sj.State], sj.State]:
    key = jax.random.key(seed)
    return lambda state: method.run(problem, key, 1, gamma, norms, state=state).state


@jax.jit(static_argnames="method")
def _run(
    problem: sj.Problem, method: Method, gamma: float, norms: Array, seed: int, epochs: int
) -> Array:
    epoch = _epoch(problem, method, gamma, norms, seed)
    return lax.while_loop(lambda state: state.epoch < epochs, epoch, sj.init(problem)).x


@jax.jit(static_argnames="method")
def _epochs_to_reach(
    problem: sj.Problem,
    method: Method,
    gamma: float,
    norms: Array,
    seed: int,
    target: Array,
    distance: float,
    limit: float,
) -> Array:
    """The first epoch at which x is within `distance` of the target; ∞ if none up to `limit`."""

    def near(state: sj.State) -> Array:
        return jnp.linalg.norm(state.x - target) <= distance * jnp.linalg.norm(target)

    epoch = _epoch(problem, method, gamma, norms, seed)
    state = lax.while_loop(lambda s: ~near(s) & (s.epoch < limit), epoch, sj.init(problem))
    return jnp.where(near(state), state.epoch, jnp.inf)
