"""Names an array's axes by matching their lengths to those of a scan."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import combinations

from spdhg_jax._core.scan import SPACE, UNNAMED
from spdhg_jax.io.arrays.axes import long_sides, spread

ANY_LENGTH = 0


def first_fit(
    shape: Sequence[int],
    readings: Iterable[tuple[str, ...]],
    sizes: Mapping[str, int],
    required: Sequence[str],
) -> tuple[str, ...] | None:
    """The first naming of `shape` that has the `required` axes whole and broadcasts to the rest."""
    for names in readings:
        long = {name: n for name, n in zip(names, shape, strict=True) if n > 1}
        if all(sizes.get(name) in (n, ANY_LENGTH) for name, n in long.items()) and all(
            name in long or sizes[name] == 1 for name in required
        ):
            return names
    return None


def namings(shape: Sequence[int], orders: Sequence[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    """Every way to name the axes of `shape` in one of the `orders`, the likeliest first."""

    def choices(order: Sequence[str], count: int) -> list[tuple[str, ...]]:
        last_axes_first = list(combinations(order, count))[::-1]  # as in broadcasting
        return sorted(last_axes_first, key=lambda c: ("set" in c, -len(set(c) & set(SPACE))))

    for order in orders:
        yield from choices(order, len(shape))
        named = [name for name in order if name != UNNAMED]
        yield from (spread(names, shape) for names in choices(named, len(long_sides(shape))))
