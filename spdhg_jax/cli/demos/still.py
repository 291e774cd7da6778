"""`spdhg demo`: a simulated scan, its reconstruction, and SPDHG beside PDHG."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import spdhg_jax as sj
from spdhg_jax._core.devices import default_platform
from spdhg_jax._core.text import printable
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.outputs import writable
from spdhg_jax.mri.fourier import centred_ifft

COILS, LAM, EPOCHS = 8, 0.004, 60
GAMMAS = (0.0625, 0.125, 0.25, 0.5, 1.0, 2.0, 4.0)


def run_demo(folder: Path) -> None:
    path = writable(folder, "spdhg_demo.png")
    mask_key, noise_key, key = jax.random.split(jax.random.key(0), 3)
    truth = sj.mri.brain()
    maps = sj.mri.birdcage_maps(COILS, truth.shape)
    mask = sj.mri.random_mask(mask_key, truth.shape, fraction=0.25, centre=24)
    kspace = sj.mri.simulate(noise_key, truth, maps, mask)
    problem = sj.mri.sense(kspace, maps, sj.TotalVariation(LAM))
    solution = sj.solve(problem, key, tol=2e-5)

    def distance(_: sj.Problem, state: sj.State) -> Array:
        return jnp.linalg.norm(state.x - solution.x) / jnp.linalg.norm(solution.x)

    def best_curve(sampling: str) -> tuple[float, np.ndarray]:
        runs = {
            g: sj.spdhg(problem, key, EPOCHS, g, sampling=sampling, history=distance)
            for g in GAMMAS
        }
        curves = {gamma: np.asarray(run.history) for gamma, run in runs.items()}
        return min(curves.items(), key=lambda item: item[1][-1])

    zero_filled = np.abs(np.sum(maps.conj() * np.asarray(centred_ifft(kspace, (1, 2))), 0))
    image = np.abs(solution.x)
    error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
    images = {
        "Truth": truth,
        f"Zero-filled, {np.mean(mask):.0%} of k-space": zero_filled,
        f"SPDHG, {COILS} coils, TV": image,
        f"Error × 10 ({error:.1%})": 10 * np.abs(image - truth),
    }
    with atomic_write(path) as file:
        figure = _draw(images, {"SPDHG": best_curve("uniform"), "PDHG": best_curve("full")})
        figure.savefig(file, format="png", dpi=110)
    print(f"{printable(path)}: error {error:.1%} from the truth, on {default_platform()}")


def _draw(images: dict[str, np.ndarray], curves: dict[str, tuple[float, np.ndarray]]) -> Figure:
    figure = Figure(figsize=(13, 3.1), layout="constrained")
    *panels, plot = figure.subplots(1, len(images) + 1, width_ratios=[1] * len(images) + [1.15])
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    for name, (gamma, curve) in curves.items():
        plot.semilogy(np.arange(1, len(curve) + 1), curve, label=f"{name}, γ = {gamma:g}")
    plot.set(xlabel="Epochs", ylabel="Distance from the minimiser")
    plot.set_title("Each at its best γ", fontsize=11)
    plot.legend(frameon=False)
    return figure
