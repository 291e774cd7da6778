"""The MRI model once more in NumPy, sharing no code with the solver, to check its targets."""

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from experiments.figures.cache import Arrays
from experiments.figures.setup import Case, Scan

_IMAGE_AXES = (-2, -1)


def conjugate_gradients(case: Case) -> Arrays:
    """The minimiser for g = λ‖x‖², from (AᴴA + λ) x = Aᴴb."""
    scan = case.scan()

    def normal(vector: np.ndarray) -> np.ndarray:
        x = vector.reshape(case.shape)
        return (_adjoint(scan, _forward(scan, x)) + case.weight * x).ravel()

    matrix = LinearOperator((scan.mask.size,) * 2, normal, dtype=complex)
    x, unconverged = cg(matrix, _adjoint(scan, scan.kspace).ravel(), rtol=1e-13)
    if unconverged:
        raise RuntimeError(f"conjugate gradients did not converge for {case}")
    return {"x": x.reshape(case.shape)}


def check_l2(case: Case, x: np.ndarray) -> dict[str, float]:
    """The gradient's norm, and the bounds that strong convexity gives from it."""
    residual = float(np.linalg.norm(_data_gradient(case.scan(), x) + 2 * case.weight * x))
    return {
        "residual": residual,
        "excess_bound": residual**2 / (4 * case.weight),
        "distance_bound": residual / (2 * case.weight * float(np.linalg.norm(x))),
    }


def check_tv(case: Case, x: np.ndarray, dual: np.ndarray) -> dict[str, float]:
    """The optimality residual, and a bound on Φ(x) − Φ(u) for every u within ‖x‖ of x.

    For any field p with |p| ≤ λ, Φ(x) − Φ(u) ≤ λ TV(x) − ⟨p, ∇x⟩ + ‖residual‖ ‖x − u‖, where the
    residual is 2 Aᴴ(A x − b) + ∇ᴴp. So a poor `dual` can only make the bound worse.
    """
    p = dual / np.maximum(1, np.linalg.norm(dual, axis=0) / case.weight)
    differences = np.stack([x - np.roll(x, 1, axis) for axis in (0, 1)])
    slack = case.weight * np.linalg.norm(differences, axis=0).sum() - np.vdot(p, differences).real
    pull = sum(p[axis] - np.roll(p[axis], -1, axis) for axis in (0, 1))
    residual = float(np.linalg.norm(_data_gradient(case.scan(), x) + pull))
    return {"residual": residual, "excess_bound": abs(slack) + residual * np.linalg.norm(x)}


def _data_gradient(scan: Scan, x: np.ndarray) -> np.ndarray:
    return 2 * _adjoint(scan, _forward(scan, x) - scan.kspace)


def _forward(scan: Scan, x: np.ndarray) -> np.ndarray:
    images = fft.ifftshift(scan.maps * x, _IMAGE_AXES)
    return scan.mask * fft.fftshift(fft.fft2(images, norm="ortho"), _IMAGE_AXES)


def _adjoint(scan: Scan, kspace: np.ndarray) -> np.ndarray:
    images = fft.ifft2(fft.ifftshift(scan.mask * kspace, _IMAGE_AXES), norm="ortho")
    return np.sum(scan.maps.conj() * fft.fftshift(images, _IMAGE_AXES), axis=0)
