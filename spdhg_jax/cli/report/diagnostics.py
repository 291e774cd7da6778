"""Follows a run, and keeps the little that its page shows. Only this module uses the plan."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax import Blocks
from spdhg_jax._core.scan import Scan, kspace_of, sampling_mask, trajectory_of
from spdhg_jax.cli.report.pictures import Curve, middle, planes
from spdhg_jax.recon.monitor import SliceResult
from spdhg_jax.recon.plan import Plan
from spdhg_jax.recon.slices.samples import Index

_MOST_IN_OVERVIEW = 16
_MOST_POINTS = 400  # of a curve; about one for each pixel of its plot


class Diagnostics(NamedTuple):
    """Of one slice of the stack. Each list of arrays holds its `planes`."""

    scan: Scan
    """As it was solved, perhaps on a wider field of view."""
    place: Index
    """In the scan's stack."""
    image: list[np.ndarray]
    zero_filled: list[np.ndarray]
    residual: list[np.ndarray] | None
    misfits: np.ndarray | None
    """‖A_i x − b_i‖² and ‖b_i‖², as `(2, coil)`."""
    maps: np.ndarray
    """`(set, coil, y, x)`."""
    sampling: np.ndarray
    """A mask, or a trajectory."""
    curve: Curve
    other_curves: list[Curve]
    overview: dict[Index, np.ndarray]


class Recorder:
    def __init__(self, plan: Plan) -> None:
        self._plan, slices = plan, plan.slices
        self._off_centre = {index: abs(i - len(slices) // 2) for i, index in enumerate(slices)}
        self._in_overview = set(slices[:: math.ceil(len(slices) / _MOST_IN_OVERVIEW)])
        self._overview: dict[Index, np.ndarray] = {}
        self._curves: dict[Index, Curve] = {}
        self._shown: tuple[Index, np.ndarray, dict[str, np.ndarray]] | None = None

    def update(self, index: Index, result: SliceResult) -> None:
        curve = self._curves.setdefault(index, [])
        if curve and result.epochs <= curve[-1][0]:  # the same epoch again, or a new start
            curve[:] = [point for point in curve if point[0] < result.epochs]
        # The estimate stands still between two convergence checks.
        if 0 < result.distance < math.inf and not (curve and curve[-1][1] == result.distance):
            if len(curve) >= _MOST_POINTS:
                gaps = np.diff([epoch for epoch, _ in curve])
                del curve[1 + np.argmin(gaps[:-1] + gaps[1:])]
            curve.append((result.epochs, result.distance))
        if result.image is None:
            return
        if index in self._in_overview:
            self._overview[index] = np.abs(middle(self._in_its_frame(result.image, index), 2))
        # An interrupted run may never come to the middle of its stack.
        if self._shown is None or self._off_centre[index] <= self._off_centre[self._shown[0]]:
            state = result.state or {}
            kept: dict = {
                name: np.array(state[name]) for name in ("iterate.x", "seen") if name in state
            }
            self._shown = index, result.image, kept

    def diagnostics(self) -> Diagnostics:
        """Makes the slice's problem again, and goes through it a coil at a time."""
        assert self._shown is not None, "a run that wrote an image has ended a slice"
        plan, (index, image, state) = self._plan, self._shown
        scan, problem, rank = plan.scan, plan.problem(index, whole=True), len(plan.scan.image_shape)
        x, coils = self._unknown(image, state, problem.shape), problem.blocks[0]
        given = jnp.asarray(np.zeros(problem.shape) if x is None else x, problem.dtype)

        def restored(array: Array) -> np.ndarray:
            return plan.samples.restored(np.asarray(array))

        powers: Any = 0
        maps, misfits = [], []
        for i in range(coils.count):
            windows, power, misfit = _of_coil(coils, i, given)
            maps.append(np.stack([middle(restored(window), 2) for window in windows]))
            powers += restored(power)
            misfits.append(np.asarray(misfit))
        place = self._place(index)

        def shown(array: np.ndarray) -> list[np.ndarray]:
            return planes(self._in_its_frame(array, index), rank)

        residual, zero_filled = ([np.sqrt(p) for p in shown(power)] for power in powers)
        return Diagnostics(
            scan=scan,
            place=place,
            image=[np.abs(plane) for plane in shown(image)],
            zero_filled=zero_filled,
            residual=None if x is None else residual,
            misfits=None if x is None else np.transpose(misfits),
            maps=np.stack(maps, axis=1),
            sampling=(
                sampling_mask(scan, place)
                if scan.trajectory is None
                else trajectory_of(scan, place)
            ),
            curve=self._curves[index],
            other_curves=[curve for i, curve in self._curves.items() if i != index],
            overview={self._place(i): self._overview[i] for i in sorted(self._overview)},
        )

    def _place(self, index: Index) -> Index:
        """Frames that are solved together show the one nearest the middle that has data."""
        scan = self._plan.scan
        if len(index) == len(scan.stack_shape):
            return index
        frames = sorted(range(len(scan.kspace)), key=lambda n: abs(n - len(scan.kspace) // 2))
        return next((n, *index) for n in frames if kspace_of(scan, (n, *index)).any())

    def _in_its_frame(self, array: np.ndarray, index: Index) -> np.ndarray:
        scan = self._plan.scan
        has_frames = len(index) < len(scan.stack_shape) and scan.basis is None
        return array[self._place(index)[0]] if has_frames else array

    def _unknown(
        self, image: np.ndarray, state: dict[str, np.ndarray], shape: object
    ) -> np.ndarray | None:
        """An x that gives this image: the last iterate, or with one set of maps the image itself.

        A checkpoint keeps no iterate of a finished slice, and the image may be of an earlier one.
        """
        plan = self._plan
        if state and np.allclose(plan.image(state["iterate.x"], state["seen"]), image, atol=0):
            return state["iterate.x"]
        x = plan.unknowns(image)
        return x if x.shape == shape else None


@jax.jit
def _of_coil(coils: Blocks, i: int, x: Array) -> tuple[Array, Array, Array]:
    """Its maps; and its residual and its data, as squared images and as squared norms."""
    A: Any
    f: Any
    A, f = coils[i]
    Ax = A(x)
    power = jax.lax.map(
        lambda y: jnp.abs(A.transform.adjoint(y)) ** 2, jnp.stack([Ax - f.data, f.data])
    )
    return A.window if A.has_sets else A.window[None], power, jnp.stack([f(Ax), f(0 * Ax)])
