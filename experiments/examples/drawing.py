"""Images side by side."""

import numpy as np
from jax.typing import ArrayLike
from matplotlib.figure import Figure


def show_images(figure: Figure, images: dict[str, ArrayLike]) -> None:
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        panel.imshow(np.asarray(image), cmap="gray", vmin=0, vmax=1)
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
