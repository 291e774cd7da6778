"""`solve` on problems that are put together from the shipped parts, against CVXPY."""

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from experiments.suite.composed import report
from experiments.suite.composed.functionals import CONSTRAINTS, DATA_TERMS, PENALTIES
from experiments.suite.composed.generator import DECADES, Recipe, compose, recipe
from experiments.suite.composed.operators import FORWARD

KEY = jax.random.key(0)


def assert_converges_truly(parts, seeds, **options):
    stops = [report.stop(parts, seed, **options) for seed in seeds]
    assert all(stop.reason == "converged" and stop.distance <= 3e-3 for stop in stops), stops


SAMPLE = {
    12: Recipe(12, "algebra", "Huber", ["prices"]),
    20: Recipe(32, "lost pixels", "Poisson", ["TV"]),
    44: Recipe(12, "identity", "tube", ["TV block"], ["simplex", "ball"]),
    56: Recipe(12, "lost pixels", "discrepancy", ["TV block"], ["x ≥ 0", "ball"]),
    64: Recipe(12, "blur", "weighted error", ["TGV"], ["simplex", "x ≥ 0"]),
    92: Recipe(12, "identity", "discrepancy", ["Huber-TV block"]),
    108: Recipe(12, "blur", "weighted error", ["prices", "low rank"]),
    112: Recipe(12, "parallel beam", "Poisson", ["Huber-TV"], ["x ≥ 0"]),
    116: Recipe(12, "convolution", "squared error", ["shift-invariant wavelets"]),
}


@pytest.mark.parametrize(("seed", "parts"), SAMPLE.items(), ids=str)
def test_a_sample_over_four_decades_of_the_weight(seed, parts):
    assert_converges_truly(parts, range(seed, seed + DECADES))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 36, 68, 80, 128, 220], ids=lambda seed: str(recipe(seed)))
def test_a_larger_sample(seed):
    assert_converges_truly(recipe(seed), range(seed, seed + DECADES))


def test_a_column_that_is_zero_only_to_rounding_does_not_freeze_the_inner_solver():
    assert_converges_truly(
        Recipe(32, "algebra", "tube", ["ridge", "prices"], ["x ≥ 0", "x ≤ 1"]), [187]
    )


@pytest.mark.parametrize(
    ("seed", "parts"),
    {
        2253: Recipe(12, "hole", "Poisson", ["wavelet block"]),
        4220: Recipe(12, "lost pixels", "hinge", ["TV"], ["x ≤ 1", "simplex"]),
    }.items(),
    ids=str,
)
def test_a_slow_drift_along_a_flat_face_is_no_stop(seed, parts):
    assert_converges_truly(parts, [seed])


def test_a_long_run_with_one_block_is_not_held_back_by_its_inner_solver():
    assert_converges_truly(
        Recipe(32, "algebra", "Poisson", ["TV", "TGV"], ["x ≥ 0", "x ≤ 1"]), [2282]
    )


def test_a_proven_run_gets_the_same_test():
    assert_converges_truly(Recipe(12, "hole", "squared error", ["TV"]), [0, 2], proven=True)


def test_long_rows_that_cannot_be_scaled_give_no_false_stop():
    stop = report.stop(Recipe(12, "long rows", "discrepancy", ["wavelets", "TV"]), 301)
    assert stop.reason == "out of epochs" or stop.distance <= 3e-3


def test_every_public_part_has_an_entry():
    recipes = [Recipe(12, name, "squared error", []) for name in FORWARD]
    recipes += [Recipe(12, "identity", name, []) for name in DATA_TERMS]
    recipes += [Recipe(12, "identity", "Huber", list(PENALTIES), list(CONSTRAINTS))]

    def kinds(node):
        below = jax.tree.leaves(node, lambda n: n is not node and hasattr(n, "replace"))
        return {type(node)}.union(*(kinds(n) for n in below if hasattr(n, "replace")))

    found = set().union(*(kinds(compose(parts, 0).problem) for parts in recipes))
    public = {getattr(sj, name) for name in sj.operators.__all__ + sj.functionals.__all__}
    assert public - found == {sj.Operator, sj.Functional}


def test_the_distance_is_from_the_nearest_minimiser():
    """With no regulariser, a lost pixel may have any value."""
    drawn = compose(Recipe(12, "lost pixels", "squared error", []), 0)
    minimiser, lost = drawn.minimiser(), drawn.problem.blocks[0].operator.entries[0] == 0
    best = minimiser[0].reshape(12, 12)
    assert drawn.distance(best + lost, minimiser, near=1e-3) < 1e-3
    expected = 0.1 * np.sqrt(np.sum(~lost)) / np.linalg.norm(best)
    assert drawn.distance(best + 0.1 * ~lost, minimiser, 1e-3) == pytest.approx(expected, rel=1e-2)
