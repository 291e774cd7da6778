"""When `solve` stops: once x seems near the minimiser, and passes the optimality conditions.

The distance is estimated from the movement alone, as the larger of these two:

1. The remaining error, extrapolated from the observed rate.
2. x's speed over the slowest rate that the curvature allows, from which no slow direction hides.

Movement misses whatever stands still in the wrong place, such as a dual variable that is far off,
or a block that was not drawn. So a stop counts only once `confirm` has seen the `Residuals`.
"""

import math
from enum import IntEnum

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import ratio
from spdhg_jax.solvers.adaptive.residuals import Residuals
from spdhg_jax.solvers.movement import Movement

_ROUNDINGS = 100
_STEEPEST_FALL = 3  # of x's speed from one late check to the next, that is taken for progress


class Status(IntEnum):
    RUNNING = 0
    PRECISION = 1
    """x and y have stopped changing, within rounding."""
    INFEASIBLE = 2
    UNBOUNDED = 3
    NEEDS_CURVATURE = 4
    """x seems to have settled, but a slow direction may be hiding."""
    NEEDS_CERTIFICATE = 5
    """The iterates grow, as they do when there is no minimiser."""
    STALLED = 6
    DIVERGED = 7


class Convergence(Pytree):
    """What the checks have found. A rate is kept as a row: its epoch, its value and the mean τ."""

    speeds: Array
    """Those of the last three checks, oldest first."""
    lowest_speed: Array
    measured_rate: Array
    """The slowest that the curvature allows."""
    extrapolated: Array
    """Estimate 1."""
    speed: Array
    rate_from_g: Array
    """Estimate 2 is the speed over the larger of this and the measured rate."""
    sizes: Array
    """The squared lengths of x and the duals, free of the mean τ, to compare between checks."""
    distance: Array
    status: Array
    is_confirmed: Array


class Termination(Pytree):
    """The constants were chosen on `experiments.suite`."""

    tol: ArrayLike
    stationarity_slack: float = static(default=2.0)
    """Times `tol`. The sampling's noise is in this residual, and mostly averages out of x."""
    tail_share: float = static(default=0.4)
    opening_epochs: float = static(default=16.0)
    """With kinks, a fast early fall masks a slow tail. So x's speed is taken to last for at least
    this share of the epochs that the run has had since its opening."""
    near: float = static(default=0.005)
    doubt: float = static(default=30.0)
    """The smallest eigenvalue costs up to 80 passes, so it is computed only if estimate 1 is below
    `near` or `tol`, and estimate 2 is larger by this factor."""
    measure_again: float = static(default=1.5)
    measurement_lasts: float = static(default=2.0)
    """As multiples of a measurement's epoch. It ages, since the active constraints change."""
    stall_epochs: float = static(default=300.0)
    """A run has stalled if its speed set no new low in these, and two thirds of the rest."""
    suspect_growth: float = static(default=1.3)
    """The power of the epoch by which a squared length grows. With no minimiser it is 2 or more."""

    @property
    def late_epoch(self) -> float:
        """That at which the tail is twice as long as the opening."""
        return self.opening_epochs * (1 + 2 / self.tail_share)

    def init(self, real: DTypeLike) -> Convergence:
        zero = jnp.zeros((), real)
        return Convergence(
            speeds=jnp.zeros((3, 3), real),
            lowest_speed=jnp.array([0, jnp.inf, 1], real),
            measured_rate=jnp.array([0, 0, 1], real),
            extrapolated=zero + jnp.inf,
            speed=zero,
            rate_from_g=zero,
            sizes=jnp.zeros(2, real),
            distance=zero + jnp.inf,
            status=jnp.int32(Status.RUNNING),
            is_confirmed=jnp.asarray(False),
        )

    def has_ended(self, status: Array, distance: Array) -> Array:
        # A tol of 0 asks for every epoch, though they can gain nothing more.
        is_at_limit = (status == Status.PRECISION) & (self.tol != 0)
        no_minimiser = (status == Status.INFEASIBLE) | (status == Status.UNBOUNDED)
        return (distance <= self.tol) | is_at_limit | no_minimiser

    def update(
        self, state: Convergence, moved: Movement, circles: ArrayLike, gamma: ArrayLike
    ) -> Convergence:
        """x `circles` if it has turned back since the last check."""
        tau = moved.steps.tau.mean()
        row = jnp.stack([moved.epoch - moved.duration / 2, moved.speed, tau])
        speeds = jnp.concatenate([state.speeds[1:], row[None]])
        # Speeds under steps more than twice as long, or as short, cannot be compared.
        _, lowest, its_tau = state.lowest_speed
        is_low = (moved.speed < lowest) | (tau > 2 * its_tau) | (2 * tau < its_tau)
        # Late in a run, an interval may straddle the turning point of a slow oscillation.
        may_turn = (moved.epoch > self.late_epoch) & ~moved.x_is_stationary
        unturned = jnp.where(may_turn, speeds[1, 1] / _STEEPEST_FALL, 0)
        speed, rate_from_g = _speed_and_rate(moved, unturned)
        extrapolated = self._extrapolated(speeds, moved, circles, gamma)
        new = state.replace(
            speeds=speeds,
            lowest_speed=jnp.where(is_low, row, state.lowest_speed),
            extrapolated=jnp.maximum(extrapolated, moved.step_rounding),
            speed=speed,
            rate_from_g=rate_from_g,
            sizes=jnp.stack([moved.x_size * tau, (moved.y_size + moved.inner_size) / tau]),
            is_confirmed=jnp.asarray(False),
        )
        distance = self.distance(new)
        # An x of 0 has no relative distance, so it is left to `confirm`.
        distance = jnp.where(moved.x_is_zero & ~jnp.isnan(distance), 0, distance)
        return new.replace(distance=distance, status=self._status(state, new, moved))

    def with_curvature(self, state: Convergence, rate: Array) -> Convergence:
        """`rate` is the row of a new measurement."""
        state = state.replace(measured_rate=rate, status=jnp.int32(Status.RUNNING))
        return state.replace(distance=self.distance(state))

    def confirm(self, state: Convergence, found: Residuals, is_zero: Array) -> Convergence:
        """0 has no relative distance. It counts once the residuals are down to rounding."""
        stationarity = found.stationarity / self.stationarity_slack
        worst = jnp.stack([stationarity, found.complementarity, found.infeasibility]).max()
        is_exact = is_zero & (worst <= _ROUNDINGS * jnp.finfo(worst.dtype).eps)
        distance = jnp.maximum(jnp.where(is_exact, 0, self.distance(state)), worst)
        # A block that is seldom drawn may still have a change to make.
        goes_on = (state.status == Status.PRECISION) & (found.infeasibility > 0)
        return state.replace(
            distance=jnp.where(jnp.isnan(worst), jnp.inf, distance),
            status=jnp.where(goes_on, jnp.int32(Status.RUNNING), state.status),
            is_confirmed=jnp.asarray(True),
        )

    def distance(self, state: Convergence) -> Array:
        """NaN once the iterates have diverged."""
        distance = jnp.maximum(state.extrapolated, self._by_curvature(state))
        return jnp.where(jnp.isfinite(state.speeds[-1, 1]), distance, jnp.nan)

    def measured_rate(self, state: Convergence) -> Array:
        """0 if there is no recent measurement."""
        (epoch, _, tau), (then, rate, its_tau) = state.speeds[-1], state.measured_rate
        holds = epoch <= self.measurement_lasts * then
        return jnp.where(holds, rate * jnp.minimum(tau / its_tau, 1), 0)

    def _extrapolated(
        self, rows: Array, moved: Movement, circles: ArrayLike, gamma: ArrayLike
    ) -> Array:
        epochs, speeds, taus = rows.T
        # What a change in τ does to the speed says nothing of progress.
        rate = jnp.log(speeds[0] / speeds[-1] * taus[-1] / taus[0]) / (epochs[-1] - epochs[0])
        speed = speeds[-1] * (taus.max() / taus[-1])
        parts = moved.problem.g, *(stack.f for stack in moved.problem.blocks)
        has_kinks = not all(f.is_quadratic or f.is_zero for f in parts)
        least = has_kinks * self.tail_share * (moved.epoch - self.opening_epochs)

        # Along a flat face x may pause as it turns, or drift on once a faster motion has died.
        # So two intervals must agree. With quadratic data terms such faces show only late in a
        # run, and under a separable g estimate 2 measures their curvature.
        all_quadratic = all(stack.f.is_quadratic for stack in moved.problem.blocks)
        is_wary = (has_kinks & (moved.epoch > self.late_epoch)) | (not all_quadratic)
        is_wary &= not (all_quadratic and moved.problem.g.separable)
        latest_rate = jnp.log(speeds[1] / speeds[2] * taus[2] / taus[1]) / (epochs[2] - epochs[1])
        latest_rate = jnp.maximum(latest_rate, 1 / (self.doubt * moved.epoch))
        rate = jnp.where(is_wary, jnp.minimum(rate, latest_rate), rate)
        # A drift is as slow as τ is short, and that faster motion may have raised γ far.
        unhindered = jnp.maximum(speed, speeds[1]) * jnp.sqrt(jnp.clip(gamma, 1, self.doubt))
        speed = jnp.where(is_wary, unhindered, speed)

        epochs_ahead = jnp.where(rate > 0, jnp.maximum(1 / rate, least), jnp.inf)
        # An x that circles is not drifting away, however slowly its speed falls.
        epochs_ahead = jnp.where(is_wary & circles, least, epochs_ahead)
        # In the opening, γ has not yet come down far enough for a drift to show.
        epochs_ahead = jnp.where(is_wary & (least <= 0), jnp.inf, epochs_ahead)
        return jnp.where(moved.x_is_stationary, moved.resolution, speed * epochs_ahead)

    def _by_curvature(self, state: Convergence) -> Array:
        rate = jnp.maximum(state.rate_from_g, self.measured_rate(state))
        return ratio(state.speed, rate, jnp.inf)

    def _status(self, old: Convergence, new: Convergence, moved: Movement) -> Array:
        epoch, start = moved.epoch, moved.epoch - moved.duration
        error = jnp.maximum(new.extrapolated, moved.speed * moved.duration)
        is_near = error < jnp.maximum(self.near, self.tol)
        in_doubt = is_near & (self._by_curvature(new) > self.doubt * error)
        has_grown = (new.sizes > old.sizes * (epoch / start) ** self.suspect_growth).any()
        # A certificate may take as many passes as the run has had: so it is sought at 128, 256, ….
        has_doubled = (start > 64) & (jnp.frexp(epoch)[1] > jnp.frexp(start)[1])
        # While y is stationary, τ grows at every check, and x would overflow before then.
        may_overflow = new.sizes[0] > jnp.finfo(epoch.dtype).max ** 0.5
        has_stalled = new.speeds[-1, 0] > 3 * new.lowest_speed[0] + self.stall_epochs
        is_stale = epoch > self.measure_again * new.measured_rate[0]
        findings = {
            Status.DIVERGED: ~jnp.isfinite(moved.speed),
            Status.NEEDS_CERTIFICATE: has_grown & (has_doubled | may_overflow),
            Status.NEEDS_CURVATURE: in_doubt & is_stale,
            Status.STALLED: has_stalled & ~moved.x_is_stationary,
            Status.PRECISION: moved.x_is_stationary & moved.duals_are_stationary & ~in_doubt,
        }
        return jnp.int32(jnp.select(list(findings.values()), list(findings), Status.RUNNING))


def distance_at_most(state: Convergence) -> Array:
    """A rough bound that needs no rate: the highest recent speed, for as long again as the run."""
    epochs, speeds, _ = state.speeds.T
    return speeds.max() * epochs[-1]


def _speed_and_rate(moved: Movement, least: Array) -> tuple[Array, Array]:
    tau, count, rate = moved.steps.tau, moved.steps_an_epoch, moved.convexity_rate
    if not moved.problem.g.separable:
        # Its kinks couple the entries, so the curvature between them cannot be measured.
        rate = jnp.maximum(rate, moved.secant_rate)
    # A stationary x may be losing up to a quarter of a rounding at every step.
    unseen = jnp.where(moved.x_is_stationary, count * jnp.finfo(tau.dtype).eps / 4, 0)
    return jnp.maximum(moved.speed, jnp.maximum(least, unseen)) / _spread(moved), rate


def _spread(moved: Movement) -> float:
    """By how much worst cases overstate the distance.

    They are exact if all that is left lies along one direction. Among 40 unknowns it often does,
    and among the pixels of an image it is spread over many.
    """
    return min(max((math.prod(moved.problem.shape) / 100) ** 0.25, 0.7), 4.0)
