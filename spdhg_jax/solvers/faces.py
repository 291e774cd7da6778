"""An epoch of a problem that `shard_slabs` has divided. Devices talk only before and after it.

Each device runs on its own slab, with the dual variables across its faces held, as in `slabs.py`.
Those must move too. So in every other epoch each device lends its first plane to the neighbour
before it, which keeps it in the slot that its own first plane has left.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from spdhg_jax._core.indexing import along
from spdhg_jax._core.pytree import Pytree, static
from spdhg_jax._core.vectors import Vector, where, zeros_like
from spdhg_jax.functionals import Functional
from spdhg_jax.operators import Operator
from spdhg_jax.problem.parallel.cutting import has_local_g
from spdhg_jax.problem.parallel.division import Axes, Division, is_divided, map_divided, unmasked
from spdhg_jax.problem.parallel.shares import WHOLE
from spdhg_jax.problem.problem import Problem, in_precision
from spdhg_jax.solvers.sampling import Sampling, draws_of
from spdhg_jax.solvers.slabs import epoch_with_held_faces
from spdhg_jax.solvers.step import State, Steps


def exchanges_faces(problem: Problem, steps: Steps, sampling: Sampling) -> bool:
    """If not, the steps are those of one device, and JAX sends what each of them needs."""
    division = problem.division
    if division is None or not 1 < division.thickness < division.length:
        return False
    if division.length % division.thickness == 1:  # a slab of one place would never lose a face
        return False
    is_plain = all(map(is_divided, problem.blocks))
    return (
        is_plain
        and not isinstance(steps.sigma, tuple)
        and draws_of(sampling, problem) is not None
        and has_local_g(problem, division.axes[0])
    )


def _loans(division: Division) -> list[tuple[int, int]]:
    """Each lender, with its borrower."""
    return [(lender, (lender - 1) % division.slabs) for lender in range(division.slabs)]


def _places(division: Division) -> np.ndarray:
    """`(epoch's parity, device, slot)`: the place that a slot holds, or `length` for none."""
    length, thickness, devices = division.length, division.thickness, division.mesh.size
    own = np.minimum(np.arange(devices * thickness, dtype=np.int32), length).reshape(devices, -1)
    shifted = own.copy()
    shifted[:, 0] = length
    for lender, borrower in _loans(division):
        slot = np.count_nonzero(own[borrower] < length) % thickness
        shifted[borrower, slot] = own[lender, 0]
    return np.stack([own, shifted])


def epoch_on_devices(
    problem: Problem, steps: Steps, sampling: Sampling, key: Array, state: State
) -> State:
    problem, division = in_precision(problem), problem.division
    assert division is not None
    axis = division.axes[0]
    # What changes in an epoch, and then what does not.
    like_x, y = (state.x, state.z, state.z_bar, state.prox_state), state.y
    fs = [unmasked(stack.f) for stack in problem.blocks]
    operators = [stack.operator for stack in problem.blocks]
    of_x, of_tau = division.axes_in(like_x, axis), division.axes_in(steps.tau, axis)
    moving_axes = sum(map(division.axes_in, y, division.axes[1:]), of_x)
    f_axes = list(map(division.axes_in_stack, fs, division.axes[1:]))
    fixed_axes = sum([A.axes for A in operators] + f_axes, of_tau)  # type: ignore[attr-defined]
    # Padding of 1 is a valid step, and never reaches the other places.
    moving = division.padded(like_x, of_x, 1), y
    fixed = division.padded(steps.tau, of_tau, 1), operators, fs
    shared = problem.replace(blocks=()), steps.replace(tau=None), sampling, key, state.epoch

    def on_device(moving: Any, fixed: Any, shared: Any) -> Any:
        whole, steps, sampling, key, epoch = shared
        loan = _Loan(division, epoch)
        (tau, operators, fs), planes = fixed, loan.first_planes(fixed, fixed_axes)
        blocks = tuple(
            stack.replace(
                operator=_BorrowingOperator(loan.of_stack(A, A_planes, A.axes)),
                f=_BorrowingFunctional(
                    loan.of_stack(f, f_planes, axes), along(a, loan.is_real)[None]
                ),
            )
            for stack, A, f, A_planes, f_planes, axes, a in zip(
                problem.blocks, operators, fs, *planes[1:], f_axes, division.axes[1:], strict=True
            )
        )
        steps = steps.replace(tau=_Borrowed(tau, planes[0], loan.is_borrowed, of_tau).joined())
        ((x, z, z_bar, inner), y), displaced = loan.borrow(moving, moving_axes)
        part = State(x, y, z, z_bar, inner, epoch)
        new = epoch_with_held_faces(
            whole.replace(blocks=blocks), axis, loan.places, steps, sampling, key, part
        )
        moved = (new.x, new.z, new.z_bar, new.prox_state), new.y
        return loan.give_back(moved, moving_axes, displaced)

    specs = division.specs(moving, moving_axes)
    like_x, y = jax.shard_map(
        on_device,
        mesh=division.mesh,
        in_specs=(specs, division.specs(fixed, fixed_axes), WHOLE),
        out_specs=specs,
        check_vma=False,
    )(moving, fixed, shared)
    x, z, z_bar, inner = division.cropped(like_x, of_x)
    return state.replace(x=x, y=y, z=z, z_bar=z_bar, prox_state=inner, epoch=state.epoch + 1)


class _Loan:
    """What this device lends and borrows in one epoch."""

    def __init__(self, division: Division, epoch: Array) -> None:
        self._names, self._to_borrowers = division.mesh.axis_names, _loans(division)
        table = jnp.asarray(_places(division))
        self._turn, device = epoch % 2, lax.axis_index(self._names)
        self.places, own = table[self._turn, device], table[0, device]
        self.is_real = self.places < division.length
        self.is_borrowed = self.is_real & (self.places != own)
        self._slot, self._lends = jnp.argmax(self.is_borrowed), self.places[0] != own[0]

    def first_planes(self, tree: Any, axes: Axes) -> Any:
        """Those of the neighbour after this device."""
        return self._sent(_planes(tree, axes, 0), axes, self._to_borrowers)

    def of_stack(self, tree: Any, planes: Any, axes: Axes) -> "_Borrowed":
        return _Borrowed(tree, planes, self.is_borrowed[None], axes)

    def borrow(self, tree: Any, axes: Axes) -> tuple[Any, Any]:
        """Also the planes that the borrowed ones displace."""
        displaced = _planes(tree, axes, self._slot)
        planes = where(self.is_borrowed.any(), self.first_planes(tree, axes), displaced)
        (planes, displaced), tree = lax.optimization_barrier(((planes, displaced), tree))
        return _with_planes(tree, axes, self._slot, planes), displaced

    def give_back(self, tree: Any, axes: Axes, displaced: Any) -> Any:
        used = _planes(tree, axes, self._slot)
        returned = self._sent(used, axes, [pair[::-1] for pair in self._to_borrowers])
        first = where(self._lends, returned, _planes(tree, axes, 0))
        restored = where(self.is_borrowed.any(), displaced, used)
        # With every read before the writes, XLA need not copy the stacks.
        first, restored, tree = lax.optimization_barrier((first, restored, tree))
        return _with_planes(_with_planes(tree, axes, self._slot, restored), axes, 0, first)

    def _sent(self, planes: Any, axes: Axes, pairs: list[tuple[int, int]]) -> Any:
        send = partial(map_divided, lambda plane, _: lax.ppermute(plane, self._names, pairs), axes)
        return lax.cond(self._turn > 0, send, lambda same: same, planes)


def _planes(tree: Any, axes: Axes, slot: ArrayLike) -> Any:
    return map_divided(
        lambda leaf, a: lax.dynamic_index_in_dim(leaf, slot, leaf.ndim + a), axes, tree
    )


def _with_planes(tree: Any, axes: Axes, slot: ArrayLike, planes: Any) -> Any:
    def put(leaf: Array, plane: Array, axis: int) -> Array:
        return lax.dynamic_update_index_in_dim(leaf, plane, slot, leaf.ndim + axis)

    return map_divided(put, axes, tree, planes)


class _Borrowed(Pytree):
    """The two are joined only for the block that is drawn, so that no stack is copied."""

    own: Any
    planes: Any
    is_borrowed: Array
    axes: Axes = static()

    def joined(self) -> Any:
        def join(own: Array, plane: Array, axis: int) -> Array:
            return jnp.where(along(axis, self.is_borrowed), plane, own)

        return map_divided(join, self.axes, self.own, self.planes)


class _BorrowingOperator(Operator):
    arrays: _Borrowed

    def __call__(self, x: Array) -> Vector:
        return self.arrays.joined().on_device()(x)

    def adjoint(self, y: Vector) -> Array:
        return self.arrays.joined().on_device().adjoint(y)


class _BorrowingFunctional(Functional):
    arrays: _Borrowed
    is_real: Array

    def conjugate_prox(self, v: Vector, step: ArrayLike) -> Vector:
        return where(self.is_real, self.arrays.joined().conjugate_prox(v, step), zeros_like(v))
