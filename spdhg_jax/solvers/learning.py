"""Learning λ, or any other parameters of a reconstruction, by gradients through the solver."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from spdhg_jax._core import checks
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.pytree import Pytree
from spdhg_jax._core.vectors import norm_squared, ratio, subtract
from spdhg_jax.errors import InputError
from spdhg_jax.problem.parallel.sharding import row_count


class Learned(Pytree):
    """What `learn` found.

    Attributes:
        parameters: The last ones.
        losses: The mean loss before each iteration.

    Examples:
        >>> learned = sj.learn(lambda gain, b: gain * b, 0.0, jnp.ones((1, 2)), jnp.ones((1, 2)))
        >>> round(float(learned.parameters), 2), learned.losses.shape
        (1.0, (50,))
    """

    parameters: Any
    losses: Array


def relative_squared_error(x: Array, truth: Array) -> Array:
    return ratio(norm_squared(subtract(x, truth)), norm_squared(truth))


@standard_numerics
def learn(
    model: Callable[[Any, Any], Array],
    parameters: Any,
    examples: Any,
    truths: Array,
    *,
    optimiser: optax.GradientTransformation | None = None,
    iterations: int = 50,
    loss: Callable[[Array, Array], Array] = relative_squared_error,
) -> Learned:
    """Minimise the mean of `loss(model(parameters, example), truth)` over the parameters.

    Args:
        model: Builds a problem and runs `solve`, `spdhg` or `pdhg` on it.
        parameters: Where to start; any pytree. Learn log λ, so that λ stays positive.
        examples: A pytree of arrays with one row an example, such as `(kspace, maps)`.
        truths: The image of each example, from its fully sampled scan.
        optimiser: Any optax optimiser, L-BFGS included. The default, Adam, suits logarithms.
        iterations: How many steps it takes, each on all the examples.
        loss: By default ‖x − truth‖² / ‖truth‖².

    Examples:
        >>> def shrink(log_lam, b):
        ...     blocks = [(sj.Identity(b.shape), sj.SquaredError(b))]
        ...     return sj.pdhg(sj.Problem(blocks, sj.SquaredNorm(jnp.exp(log_lam))), 20).x
        >>> learned = sj.learn(shrink, 0.0, examples=jnp.full((1, 4), 3.0), truths=jnp.ones((1, 4)))
        >>> round(float(jnp.exp(learned.parameters)), 2)
        2.0
    """
    iterations = checks.whole_number("iterations", iterations)
    optimiser = _adam_for_logarithms(iterations) if optimiser is None else optimiser
    if not isinstance(optimiser, optax.GradientTransformation):
        raise InputError(f"optimiser must be one such as optax.adam(0.1), not {optimiser!r}")
    row_count("examples and truths", (examples, truths))
    truths = jax.tree.map(lambda leaf: checks.finite("truths", leaf), truths)
    parameters = jax.tree.map(_inexact, parameters)
    learned = _learn(model, loss, optimiser, iterations, parameters, examples, truths)
    if checks.is_concrete(learned) and not all(
        jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(learned)
    ):
        raise InputError(
            "learning reached NaN or infinity; check that examples are finite and that solve "
            "converges, learn the logarithm of a weight that must stay positive, or lower the "
            "optimiser's learning rate"
        )
    return learned


@functools.cache  # a new optimiser would compile again
def _adam_for_logarithms(iterations: int) -> optax.GradientTransformation:
    # The gradient shrinks a hundredfold near the best λ. With its usual long memory, Adam stalls.
    return optax.adam(optax.cosine_decay_schedule(0.5, iterations), b1=0.5, b2=0.8)


@jax.jit(static_argnums=(0, 1, 2, 3))
def _learn(
    model: Callable[[Any, Any], Array],
    loss: Callable[[Array, Array], Array],
    optimiser: optax.GradientTransformation,
    iterations: int,
    parameters: Any,
    examples: Any,
    truths: Array,
) -> Learned:
    def mean_loss(parameters: Any) -> Array:
        # The checkpoint keeps the memory of a gradient to that of one example.
        @jax.checkpoint
        def of_one(pair: tuple[Any, Array]) -> Array:
            x, truth = model(parameters, pair[0]), pair[1]
            _check_image(x, truth)
            value = loss(x, truth)
            chex.assert_rank(value, 0, custom_message="loss must give one number an example")
            return value

        return lax.map(of_one, (examples, truths)).mean()

    def descend(carry: tuple[Any, optax.OptState], _: None) -> tuple[Any, Array]:
        parameters, state = carry
        value, gradient = jax.value_and_grad(mean_loss)(parameters)
        # For a complex parameter, JAX gives the conjugate of the direction of steepest ascent.
        gradient = jax.tree.map(jnp.conj, gradient)
        updates, state = optax.with_extra_args_support(optimiser).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=mean_loss
        )
        return (optax.apply_updates(parameters, updates), state), value

    (parameters, _), losses = lax.scan(
        descend, (parameters, optimiser.init(parameters)), length=iterations
    )
    return Learned(parameters, losses)


def _inexact(parameter: Any) -> Array:
    parameter = checks.finite("parameters", parameter)
    return jnp.asarray(parameter, jnp.result_type(parameter, 1.0))


def _check_image(x: Any, truth: Any) -> None:
    try:
        chex.assert_trees_all_equal_shapes(x, truth)
    except AssertionError as error:
        given, expected = jax.tree.map(jnp.shape, x), jax.tree.map(jnp.shape, truth)
        found = f"shape {given}" if isinstance(x, Array) else f"a {type(x).__name__}"
        raise InputError(
            f"model returns {found}, but each of truths has shape {expected}; "
            "return the image, which is a run's x"
        ) from error
