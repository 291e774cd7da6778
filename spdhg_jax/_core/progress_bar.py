"""The bar of `solve(..., progress=True)`. Python moves it, between compiled chunks."""

import contextlib
import math
from collections.abc import Callable, Iterator

LAYOUT = "{percentage:3.0f}%|{bar}| {elapsed}{postfix}"


@contextlib.contextmanager
def progress_bar(tol: float, max_epochs: int, is_shown: bool) -> Iterator[Callable]:
    """Gives a function of the epochs and the distance, which moves the bar."""
    if not is_shown:
        yield lambda epochs, distance: None
        return
    from tqdm.auto import tqdm  # only here, since it takes a while to find out about notebooks

    def show(epochs: int, distance: float) -> None:
        bar.n = max(bar.n, share_done(epochs, distance, tol, max_epochs))
        bar.set_postfix_str(f"epoch {epochs}, distance {distance:.1e}", refresh=False)
        bar.update(0)  # which redraws only so often

    with tqdm(total=1.0, bar_format=LAYOUT, miniters=0) as bar:
        yield show


def share_done(epochs: int, distance: float, tol: float, max_epochs: int) -> float:
    """How much of its way a run has gone, if it converges at a steady rate."""
    if distance <= tol or epochs >= max_epochs:
        return 1.0
    by_distance = math.log(distance) / math.log(tol) if 0 < tol < distance < 1 else 0
    return max(epochs / max_epochs, by_distance)
