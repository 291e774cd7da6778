import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.solvers import sampling as samplings
from tests.support import least_squares, normal, shipped_subclasses

N, EPOCHS = 6, 20_000
WEIGHTS = np.array([1, 2, 3, 1, 2, 3])
PATTERN = np.repeat(np.arange(N), WEIGHTS)
# Blocks that point the same way are the hard case for a minibatch.
ALIKE = [(1 + i / 10) * np.eye(2, 3) + normal(i, (2, 3), float) / 20 for i in range(N)]
UNLIKE = [(1 + i) * normal(i, (2, 3)) for i in range(N)]
NORMS = np.array([np.linalg.norm(A, 2) for A in UNLIKE])

# Each sampling, and its p_i on the UNLIKE blocks.
CASES = {
    "uniform": (samplings.Uniform(), 1 / N),
    "shuffled": (samplings.Shuffled(), 1 / N),
    "weighted": (samplings.Weighted(WEIGHTS), WEIGHTS / 12),
    "importance": (samplings.Importance(), NORMS / NORMS.sum()),
    "cyclic": (samplings.Cyclic(4), 1 / N),
    "function": (
        samplings.FromFunction(lambda k: jnp.asarray(PATTERN)[k % 12], WEIGHTS),
        WEIGHTS / 12,
    ),
    "groups of four": (samplings.Partition(4), 1 / 2),
    "listed groups": (samplings.Partition([[0, 1, 5], [2], [4, 3]], shuffled=True), 1 / 3),
    "subsets": (samplings.Subsets(4), 4 / N),
    "full": (samplings.Full(), 1),
    "two devices": (samplings.PerDevice(((0, 1, 2), (3, 4, 5))), 1 / 3),
    "uneven devices": (samplings.PerDevice(((0, 1), (2, 3), (4,), (5,), ()), shuffled=True), 1 / 2),
    "a device a block": (samplings.PerDevice(tuple((i,) for i in range(N))), 1),
}
each_case = pytest.mark.parametrize("name", CASES)


def problem_of(matrices):
    return least_squares(np.complex64(matrices), np.ones((N, 2), np.float32))


@jax.jit(static_argnums=2)
def draws(sampling, probabilities, epochs):
    keys = jax.random.split(jax.random.key(0), epochs)
    return jax.vmap(sampling.draw, (0, 0, None))(keys, jnp.arange(epochs), probabilities)


@functools.cache
def membership(name, p):
    """How often each step selects each block, as (epoch, step, block)."""
    drawn = draws(CASES[name][0], np.float32(p), EPOCHS)
    if drawn is None:
        return np.ones((EPOCHS, 1, N))
    return (np.reshape(drawn, (*drawn.shape[:2], -1, 1)) == np.arange(N)).sum(2)


def steps_and_membership(name, matrices):
    steps = jax.device_get(sj.step_sizes(problem_of(matrices), 3.0, CASES[name][0]))
    return steps, membership(name, tuple(steps.probabilities))


def test_no_sampling_is_left_out():
    tested = {type(s) for s, _ in CASES.values()} | {samplings.Spaced}  # in test_many_coils.py
    assert shipped_subclasses(samplings.Sampling) == tested


@each_case
def test_blocks_are_drawn_as_often_as_stated(name):
    steps, member = steps_and_membership(name, UNLIKE)
    np.testing.assert_allclose(steps.probabilities, CASES[name][1], rtol=1e-5)
    assert member.max() == 1
    np.testing.assert_allclose(member.mean((0, 1)), CASES[name][1], atol=0.008)


@each_case
@pytest.mark.parametrize("matrices", [ALIKE, UNLIKE], ids=["alike", "unlike"])
def test_step_bound_holds_for_the_dense_matrix(name, matrices):
    steps, member = steps_and_membership(name, matrices)
    member = member.reshape(-1, N)
    together = member.T @ member / len(member)
    p = np.diag(together)
    scaled = np.vstack([np.sqrt(s) * A for s, A in zip(steps.sigma, matrices, strict=True)])
    D = steps.tau * np.kron(together / np.outer(p, p), np.ones((2, 2))) * (scaled @ scaled.conj().T)
    # The counted p_ij are good to about 1%, which is also the rule's margin.
    assert 0.6 < np.linalg.norm(D, 2) < 1.005


@pytest.mark.parametrize("name", ["shuffled", "listed groups", "uneven devices"])
def test_shuffling_visits_each_block_once_in_a_new_order(name):
    _, member = steps_and_membership(name, UNLIKE)
    assert (member.sum(1) == 1).all()
    assert len(np.unique(member[:100], axis=0)) > 5


@pytest.mark.parametrize(
    ("sampling", "order"),
    [
        ("cyclic", [0, 1, 2, 3, 4]),
        ("herman-meyer", [0, 6, 3, 9, 1, 7, 4, 10, 2, 8, 5, 11]),
        (
            samplings.Cyclic(stride=5),
            [0, 5, 10, 15, 20, 1, 6, 11, 16, 2, 7, 12, 17, 3, 8, 13, 18, 4, 9, 14, 19],
        ),
    ],
)
def test_orders_are_those_that_cil_documents(sampling, order):
    assert draws(samplings.as_sampling(sampling), np.ones(len(order)), 2).tolist() == [order] * 2


def test_a_function_counts_steps_across_epochs():
    sampling = samplings.FromFunction(lambda k: k // 2 % 3)
    assert draws(sampling, np.ones(3), 2).tolist() == [[0, 0, 1], [1, 2, 2]]


@pytest.mark.parametrize(
    ("argument", "make"),
    [
        ("weights", lambda: samplings.Weighted([1, 0, 1, 1, 1, 1])),
        ("weights", lambda: samplings.Weighted([1, 2])),
        ("stride", lambda: samplings.Cyclic(0)),
        ("function", lambda: samplings.FromFunction(lambda k: k + 1)),
        ("groups", lambda: samplings.Partition([0, 1, 2, 3, 4, 5])),
        ("groups", lambda: samplings.Partition([[0, 1, 2], [2, 3, 4, 5]])),
        ("groups", lambda: samplings.Partition(0)),
        ("size", lambda: samplings.Subsets(7)),
    ],
)
def test_bad_input_names_the_argument(argument, make):
    with pytest.raises(sj.InputError, match=argument):
        sj.step_sizes(problem_of(UNLIKE), sampling=make())
