"""Simulated scans: a brain slice, birdcage coils, masks and noise."""

from importlib import resources

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spdhg_jax._core import checks
from spdhg_jax._core.centred import centred_fft
from spdhg_jax._core.numerics import standard_numerics
from spdhg_jax._core.vectors import AnyArray
from spdhg_jax.errors import InputError


@standard_numerics
def brain(shape: tuple[int, ...] = (224, 192)) -> np.ndarray:
    """The shipped T1 slice (BrainWeb; Cocosco et al., 1997), in float32 with a peak of 1.

    Its 217×181 pixels are padded to 224×192, which suits the FFT, and then resampled to `shape`.

    Args:
        shape: Rows and columns.

    Examples:
        >>> float(sj.mri.brain((56, 48)).max())
        1.0
    """
    from PIL import Image  # only here, so that importing the solver stays light

    with (resources.files("spdhg_jax") / "data" / "BrainT1Slice.png").open("rb") as file:
        pixels = np.asarray(Image.open(file).convert("F"))
    padded = Image.fromarray(np.pad(pixels[::-1], ((3, 4), (5, 6))))
    image = np.asarray(padded.resize((shape[1], shape[0]), Image.Resampling.BICUBIC)).clip(0)
    return image / image.max()


@standard_numerics
def birdcage_maps(
    coils: int, shape: tuple[int, ...], radius: float = 1.5, *, normalised: bool = True
) -> np.ndarray:
    """Maps `(coil, *shape)` of wires on a ring, in complex64.

    `radius` is in half fields of view: the larger it is, the more alike the coils are. In 3D the
    ring lies across the last two axes, and the coils alternate between the ends of the first.

    Args:
        coils: How many.
        shape: That of a 2D or 3D image.
        radius: That of the ring; more than √2.
        normalised: Whether their root-sum-of-squares is 1 everywhere. Otherwise each peaks at 1.

    Examples:
        >>> sj.mri.birdcage_maps(8, (56, 48)).shape
        (8, 56, 48)
    """
    checks.whole_number("coils", coils)
    if len(shape) not in (2, 3) or radius <= np.sqrt(2):
        raise InputError("birdcage_maps needs a 2D or 3D shape, and a radius above √2 to clear it")
    *z, y, x = np.ix_(*[((np.arange(n) - n // 2) / (n / 2)).astype(np.float32) for n in shape])
    maps = np.empty((coils, *shape), np.complex64)
    for coil in range(coils):
        direction = np.exp(2j * np.pi * coil / coils)
        # A wire's field circles it, and falls with the distance.
        offset = 1j * (x + 1j * y - radius * direction) / direction
        height = z[0] - 0.5 * (-1) ** coil if z else 0
        maps[coil] = offset / abs(offset) / np.sqrt(abs(offset) ** 2 + height**2)
    if not normalised:
        return maps / abs(maps).max(tuple(range(1, maps.ndim)), keepdims=True)
    maps /= np.sqrt(sum(abs(coil) ** 2 for coil in maps))
    return maps


@standard_numerics
def line_mask(shape: tuple[int, ...], every: int = 3, centre: int = 16) -> np.ndarray:
    """One position in `every` along the last axis and the `centre` middle ones, as whole lines.

    Args:
        shape: That of the image.
        every: The spacing of the lines.
        centre: How many lines in the middle are all sampled.

    Examples:
        >>> sj.mri.line_mask((1, 9), every=4, centre=3).astype(int).tolist()
        [[1, 0, 0, 1, 1, 1, 0, 0, 1]]
    """
    offset = np.arange(shape[-1]) - shape[-1] // 2
    lines = (offset % checks.whole_number("every", every) == 0) | _middle(shape[-1], centre)
    return np.broadcast_to(lines, shape).copy()


@standard_numerics
def random_mask(key: Array, shape: tuple[int, ...], fraction: float, centre: int = 16) -> Array:
    """Each location with probability `fraction`, and a middle square of side `centre`.

    Args:
        key: Decides the locations.
        shape: That of the image.
        fraction: The chance that a location outside the square is sampled.
        centre: The side of the square.

    Examples:
        >>> int(sj.mri.random_mask(jax.random.key(0), (8, 8), fraction=0.0, centre=2).sum())
        4
    """
    middle = np.all(np.meshgrid(*[_middle(n, centre) for n in shape], indexing="ij"), axis=0)
    return (jax.random.uniform(key, shape, jnp.float32) < fraction) | middle


@standard_numerics
@jax.jit
def simulate(
    key: Array, image: AnyArray, maps: AnyArray, mask: AnyArray, noise: float = 0.01
) -> Array:
    """k-space `(coil, *shape)`, with complex Gaussian noise of deviation `noise` · max |image|.

    Args:
        key: Decides the noise.
        image: The object, 2D or 3D.
        maps: `(coil, *shape)`.
        mask: Where k-space is sampled. It is 0 elsewhere.
        noise: The deviation, as a share of the image's peak.

    Examples:
        >>> maps = sj.mri.birdcage_maps(4, (24, 20))
        >>> mask = sj.mri.line_mask((24, 20), every=2, centre=10)
        >>> kspace = sj.mri.simulate(jax.random.key(0), sj.mri.brain((24, 20)), maps, mask)
        >>> kspace.shape
        (4, 24, 20)
    """
    clean = centred_fft(jnp.multiply(maps, image), tuple(range(1, maps.ndim)))
    # Drawn in single precision, so that one key is one scan in either precision.
    draws = jax.random.normal(key, clean.shape, jnp.complex64)
    return jnp.where(mask, clean + noise * jnp.abs(image).max() * draws, 0).astype(clean.dtype)


def _middle(length: int, width: int) -> np.ndarray:
    offset = np.arange(length) - length // 2
    return (-(width // 2) <= offset) & (offset < width - width // 2)
