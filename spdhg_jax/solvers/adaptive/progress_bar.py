"""The bar of `solve(..., progress=True)`. Python moves it, between compiled chunks."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextlib.contextmanager
def with_bar(watch: Callable, tol: Any, max_epochs: int) -> Iterator[Callable]:
    """Gives a function of the progress, which moves the bar and then calls `watch`."""
    from tqdm.auto import tqdm  # only here, since it takes a while to find out about notebooks

    def show(now: Any) -> object:
        epochs, distance = int(now.iterate.epoch), float(now.termination.distance)
        bar.n = max(bar.n, share_done(epochs, distance, float(tol), max_epochs))
        bar.set_postfix_str(f"epoch {epochs}, distance {distance:.1e}", refresh=False)
        bar.update(0)  # which redraws only so often
        return watch(now)

    with tqdm(total=1.0, bar_format=LAYOUT, miniters=0) as bar:
        yield show


def share_done(epochs: int, distance: float, tol: float, max_epochs: int) -> float:
    """How much of its way a run has gone, if it converges at a steady rate."""
    if distance <= tol or epochs >= max_epochs:
        return 1.0
    by_distance = math.log(distance) / math.log(tol) if 0 < tol < distance < 1 else 0
    return max(epochs / max_epochs, by_distance)
