"""The step rules side by side, on their defaults, over five seeds.

Both problems have a strongly convex g. MRI's data term is smooth too; PET's is not, so two rules
are refused there. Run it with `python -m experiments.examples.rules`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import spdhg_jax as sj
from experiments.examples import pet

EPOCHS, SEEDS = 200, 5
SHAPE, COILS, MRI_WEIGHT = (64, 56), 8, 2e-3
PET_SIZE, PET_WEIGHT = 32, 1.0
RULES = (
    sj.rules.Constant(),
    sj.rules.LinearRate(),
    sj.rules.PrimalAccelerated(),
    sj.rules.DualAccelerated(),
    sj.rules.Diagonal(),
    sj.rules.Adaptive(),
)


class Curves(NamedTuple):
    distances: Array
    """From the minimiser, `(seed, epoch)`."""
    rate: Array | None
    """How the theorem's bound on the distance falls with each epoch, from 1."""


def mri_problem() -> sj.Problem:
    maps, mask = sj.mri.birdcage_maps(COILS, SHAPE), sj.mri.line_mask(SHAPE, every=3, centre=8)
    kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain(SHAPE), maps, mask)
    return sj.mri.sense(kspace, maps, sj.SquaredNorm(MRI_WEIGHT))


def pet_problem() -> sj.Problem:
    subsets = pet.make_problem(PET_SIZE, views=40, subsets=8).blocks
    variation = sj.Gradient((PET_SIZE, PET_SIZE)), sj.GroupL1(pet.WEIGHT)
    return sj.Problem([*subsets, variation], sj.SquaredNorm(PET_WEIGHT) + sj.Box(lower=0.0))


def follow(problem: sj.Problem, rule: sj.rules.Rule, minimiser: Array) -> Curves:
    def record(_: sj.Problem, state: sj.State) -> tuple:
        return jnp.linalg.norm(state.x - minimiser) / jnp.linalg.norm(minimiser), state.rule_state

    def run(key: Array) -> tuple:
        return sj.spdhg(problem, key, EPOCHS, rule=rule, history=record).history

    distances, states = jax.vmap(run)(jax.random.split(jax.random.key(0), SEEDS))
    first, rate = sj.spdhg(problem, jax.random.key(0), 0, rule=rule).steps, None
    if isinstance(rule, sj.rules.LinearRate):
        rate = first.theta ** (problem.count * jnp.arange(1, EPOCHS + 1) / 2)
    elif isinstance(rule, sj.rules.PrimalAccelerated):
        rate = jax.vmap(jax.vmap(rule.steps))(states).tau[0] / first.tau
    return Curves(distances, rate)


def main() -> dict[str, dict[str, Curves]]:
    found: dict[str, dict[str, Curves]] = {"MRI": {}, "PET": {}}
    for title, problem in {"MRI": mri_problem(), "PET": pet_problem()}.items():
        minimiser = sj.solve(problem, jax.random.key(1), tol=0.0, max_epochs=3000).x
        for rule in RULES:
            name = type(rule).__name__
            try:
                found[title][name] = curves = follow(problem, rule, minimiser)
                print(f"{title}, {name}: distance {curves.distances[:, -1].mean():.1e}")
            except sj.InputError as refusal:
                print(f"{title}: {refusal}")
    return found


if __name__ == "__main__":
    main()
