"""Greyscale pictures, with a tile for each 2D image."""

import math
from pathlib import Path

import numpy as np

from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.formats.contract import Format, Output

WHITE_PERCENTILE = 99.9  # so that a few bright pixels do not darken the rest


def write(path: Path, output: Output) -> None:
    from PIL import Image

    with atomic_write(path) as file:
        Image.fromarray(montage(grey_levels(np.abs(output.array)))).save(file, "PNG")


def grey_levels(magnitude: np.ndarray) -> np.ndarray:
    white = np.percentile(magnitude, WHITE_PERCENTILE) or magnitude.max() or 1
    return np.rint(255 * np.minimum(magnitude / white, 1)).astype(np.uint8)


def montage(images: np.ndarray) -> np.ndarray:
    height, width = images.shape[-2:]
    tiles = images.reshape(-1, height, width)
    columns = math.ceil(math.sqrt(len(tiles)))
    tiles = np.pad(tiles, [(0, -len(tiles) % columns), (0, 0), (0, 0)])
    return tiles.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)


FORMAT = Format("PNG", (".png",), write=write, keeps_phase=False)
