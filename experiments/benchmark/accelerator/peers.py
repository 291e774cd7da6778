"""Other solvers on the same device, and the search for their best step sizes."""

import importlib.util
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

import spdhg_jax as sj
from experiments.benchmark.accelerator.cases import Case

Setting = dict[str, float]

_MOST_ITERATIONS = 2000
_FACTORS = {"sigma": 2.0, "balance": 3.0}  # by which the search changes each


def distance(x: Any, target: Any, support: Any) -> float:
    """‖x − target‖ / ‖target‖ over the support, for the arrays of NumPy, CuPy or JAX."""
    error, size = ((abs(array) ** 2 * support).sum() for array in (x - target, target))
    return math.sqrt(float(error / size))


class Peer:
    name: str
    first_setting: Setting
    stride = 1
    """The iterations between two iterates."""

    def iterates(self, **setting: float) -> Iterator[Any]:
        raise NotImplementedError

    def own(self, array: Any) -> Any:
        """The array, as this peer's library holds it."""
        return array

    def seconds(self, iterations: int, **setting: float) -> float:
        began = time.perf_counter()
        x = next(itertools.islice(self.iterates(**setting), iterations // self.stride - 1, None))
        complex(x[(0,) * x.ndim])  # waits for the device
        return time.perf_counter() - began


class Tuned(NamedTuple):
    iterations: int
    distance: float
    setting: Setting
    is_complete: bool = False
    """Whether every neighbour of the setting has been tried."""


def tuned(peer: Peer, case: Case, minimiser: Array, deadline: float) -> Tuned:
    """A pattern search for the fewest iterations to the goal, or else for the least distance."""
    target, support = peer.own(minimiser), peer.own(jnp.asarray(case.support))

    def trial(setting: Setting, most: int) -> Tuned:
        counts = range(peer.stride, most + 1, peer.stride)
        for count, x in zip(counts, peer.iterates(**setting), strict=False):
            found = Tuned(count, distance(x, target, support), setting)
            if not found.distance > case.goal or time.time() > deadline:
                break
        return found

    best = trial(peer.first_setting, _MOST_ITERATIONS)
    before = None
    while best is not before:
        before = best
        for name, power in itertools.product(best.setting, (1, -1)):
            while time.time() < deadline:
                setting = best.setting | {name: best.setting[name] * _FACTORS[name] ** power}
                found = trial(setting, best.iterations)
                is_sooner = found.distance <= case.goal and found.iterations < best.iterations
                is_nearer = best.distance > case.goal and found.distance < best.distance
                if not (is_sooner or is_nearer):
                    break
                best = found
    return best._replace(is_complete=not best.setting or time.time() < deadline)


def peers_of(case: Case, platform: str) -> dict[str, Callable[[], Peer] | str]:
    """What makes each peer, or why it does not run."""
    plain = Pdhg if case.regulariser.differences else ConjugateGradients
    peers: dict[str, Callable[[], Peer] | str] = {plain.name: lambda: plain(case)}
    needed = ["sigpy"] if platform == "cpu" else ["sigpy", "cupy"]
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        peers[SigPy.name] = f"{missing[0]} is not installed"
    elif case.grid_rank is None:
        peers[SigPy.name] = "it is timed on Cartesian scans only"
    else:
        peers[SigPy.name] = lambda: SigPy(case, on_gpu=platform != "cpu")
    return peers


class _DataTerm(NamedTuple):
    """Σ weight · |forward(x) − data|²."""

    forward: Partial
    adjoint: Partial
    data: Array
    weight: Any
    norm_squared: Array


def _data_term(case: Case) -> _DataTerm:
    """On a grid it is plain JAX. The NUFFT and the projector are the package's own."""
    if (rank := case.grid_rank) is not None:
        kspace, maps = case.arrays
        return _cartesian(kspace, maps, rank)
    problem = case.build(*case.arrays)
    (blocks,), norm = problem.blocks, sj.operator_norms(problem, "full")[0]
    numbers = jnp.arange(blocks.count)

    def forward(blocks: sj.Blocks, x: Array) -> Array:
        return jax.vmap(lambda i: blocks[i][0](x))(numbers)

    def adjoint(blocks: sj.Blocks, y: Array) -> Array:
        return jax.vmap(lambda i, row: blocks[i][0].adjoint(row))(numbers, y).sum(0)

    f: Any = blocks.f
    weight = jnp.reshape(f.weight, (len(f.weight), -1)) if jnp.ndim(f.weight) else f.weight
    return _DataTerm(Partial(forward, blocks), Partial(adjoint, blocks), f.data, weight, norm**2)


def _cartesian(kspace: Array, maps: Array, rank: int) -> _DataTerm:
    axes, coils = tuple(range(-rank, 0)), -rank - 1

    def forward(maps: Array, mask: Array, x: Array) -> Array:
        return mask * jnp.fft.fftn(maps * jnp.expand_dims(x, coils), axes=axes, norm="ortho")

    def adjoint(maps: Array, y: Array) -> Array:
        return jnp.sum(maps.conj() * jnp.fft.ifftn(y, axes=axes, norm="ortho"), coils)

    # The shifts of the centred FFT are made once, on the data.
    images = jnp.fft.ifftn(jnp.fft.ifftshift(kspace, axes), axes=axes, norm="ortho")
    mask = jnp.fft.ifftshift(jnp.any(kspace, coils, keepdims=True), axes)
    data = mask * jnp.fft.fftn(jnp.fft.fftshift(images, axes), axes=axes, norm="ortho")
    power = jnp.sum(jnp.abs(maps) ** 2, coils).max()
    return _DataTerm(Partial(forward, maps, mask), Partial(adjoint, maps), data, 1.0, power)


def _difference_scales(case: Case) -> tuple[dict[int, float], float]:
    """Each axis's λ over the largest, and the squared norm of the differences, so scaled."""
    lams = case.regulariser.differences
    scales = {axis: lam / max(lams.values()) for axis, lam in lams.items()}
    return scales, 4 * sum(scale**2 for scale in scales.values())


class Pdhg(Peer):
    """Chambolle and Pock's method. `balance` is the differences' share of the step bound."""

    name = "PDHG in JAX"
    stride = 4

    def __init__(self, case: Case) -> None:
        self.first_setting = {"sigma": 0.2, "balance": 3.0}
        self._term, lams = _data_term(case), case.regulariser.differences
        scales, squared_norm = _difference_scales(case)

        def iterate(term: _DataTerm, sigma: float, balance: float, state: tuple) -> tuple:
            x, x_bar, y, duals = state
            tau = 0.99 / (sigma * term.norm_squared * (1 + balance))
            y = (y + sigma * (term.forward(x_bar) - term.data)) / (1 + sigma / (2 * term.weight))
            gradient, new_duals = term.adjoint(y), {}
            for axis, lam in lams.items():
                rate = sigma * balance * term.norm_squared * scales[axis] ** 2 / squared_norm
                p = duals[axis] + rate * (x_bar - jnp.roll(x_bar, 1, axis))
                new_duals[axis] = p = p * (lam / jnp.maximum(jnp.abs(p), lam))
                gradient += p - jnp.roll(p, -1, axis)
            return x - tau * gradient, x - 2 * tau * gradient, y, new_duals

        @jax.jit(donate_argnames="state")
        def advance(term: _DataTerm, sigma: float, balance: float, state: tuple) -> tuple:
            return lax.fori_loop(
                0, self.stride, lambda _, s: iterate(term, sigma, balance, s), state
            )

        @jax.jit
        def start(term: _DataTerm) -> tuple:
            x = jnp.zeros_like(term.adjoint(term.data))
            return x, x, jnp.zeros_like(term.data), dict.fromkeys(lams, x)

        self._advance, self._start = advance, start

    def iterates(self, **setting: float) -> Iterator[Array]:
        state = self._start(self._term)
        while True:
            state = self._advance(self._term, setting["sigma"], setting["balance"], state)
            yield state[0]


class ConjugateGradients(Peer):
    name = "CG in JAX"

    def __init__(self, case: Case) -> None:
        self.first_setting, self._term, self._lam = {}, _data_term(case), case.regulariser.ridge

    def iterates(self, **setting: float) -> Iterator[Array]:
        state = _first_directions(self._term)
        while True:
            state = _conjugate_step(self._term, self._lam, *state)
            yield state[0]


@jax.jit
def _first_directions(term: _DataTerm) -> tuple[Array, Array, Array]:
    residual = term.adjoint(term.data)
    return jnp.zeros_like(residual), residual, residual


@jax.jit
def _conjugate_step(
    term: _DataTerm, lam: float, x: Array, residual: Array, direction: Array
) -> tuple[Array, Array, Array]:
    curved = term.adjoint(term.forward(direction)) + lam * direction
    size = jnp.sum(jnp.abs(residual) ** 2)
    length = size / jnp.sum(direction.conj() * curved).real
    residual = residual - length * curved
    turn = jnp.sum(jnp.abs(residual) ** 2) / size
    return x + length * direction, residual, residual + turn * direction


class SigPy(Peer):
    """PDHG for total variation, and CG for L2, as its MRI apps set them up. All slices go at once.

    Its objective is half of ours.
    """

    name = "SigPy"

    def __init__(self, case: Case, on_gpu: bool) -> None:
        import sigpy

        self._sigpy, self._case = sigpy, case
        self._device = sigpy.Device(0 if on_gpu else -1)
        (kspace, maps), rank = case.arrays, case.grid_rank or 0
        coils, linop = kspace.ndim - rank - 1, sigpy.linop
        shape = kspace.shape[:coils] + kspace.shape[coils + 1 :]
        self._kspace, mask = self.own(kspace), jnp.any(kspace, coils, keepdims=True)
        self._norm_squared = float(jnp.sum(jnp.abs(maps) ** 2, -rank - 1).max())
        one_coil = (*shape[:coils], 1, *shape[coils:])
        self._operator = (
            linop.Multiply(kspace.shape, self.own(mask.astype(jnp.float32)))
            * linop.FFT(kspace.shape, range(-rank, 0))
            * linop.Multiply(one_coil, self.own(maps))
            * linop.Reshape(one_coil, shape)
        )
        self.first_setting = {"sigma": 0.1, "balance": 3.0} if case.regulariser.differences else {}

    def own(self, array: Any) -> Any:
        return self._sigpy.to_device(np.array(array), self._device)

    def iterates(self, **setting: float) -> Iterator[Any]:
        options = self._pdhg(**setting) if setting else {"lamda": self._case.regulariser.ridge}
        solver = self._sigpy.app.LinearLeastSquares(
            self._operator, self._kspace, max_iter=_MOST_ITERATIONS, show_pbar=False, **options
        )
        while True:
            solver.alg.update()
            yield solver.x

    def _pdhg(self, sigma: float, balance: float) -> dict[str, Any]:
        linop, shape = self._sigpy.linop, self._operator.ishape
        scales, squared_norm = _difference_scales(self._case)
        gain = math.sqrt(balance * self._norm_squared / squared_norm)
        rows = [gain * scale * linop.FiniteDifference(shape, [a]) for a, scale in scales.items()]
        differences = linop.Vstack(rows, axis=0)
        lam = max(self._case.regulariser.differences.values()) / 2 / gain
        return {
            "G": differences,
            "proxg": self._sigpy.prox.L1Reg(differences.oshape, lam),
            "sigma": sigma,
            "tau": 0.99 / (sigma * self._norm_squared * (1 + balance)),
        }
