"""Arrays whose axes have names: the orders in which files keep them, and which names fit."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from spdhg_jax._core.scan import READOUT, SPACE, UNNAMED, Scan, release_pages
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError

# Checks and conversions of an array's numbers.


PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"))
PIECES_KEPT = 16  # of a mapped file, before their memory is handed back
PIECE = 2**16  # elements that are examined at once, so that a mapped file is never copied whole


def is_numeric(dtype: np.dtype) -> bool:
    parts = tuple(name.lower() for name in dtype.names or ())
    return dtype.kind in "biufc" or parts in PART_NAMES


def as_numbers(array: np.ndarray, role: str) -> np.ndarray:
    """A plain numeric array, with the fields of a (real, imaginary) record joined."""
    array = np.asarray(array)
    if not is_numeric(array.dtype):
        raise InputError(f"the {role} array does not hold numbers; save it as a numeric array")
    if array.size == 0:
        raise InputError(f"the {role} array is empty ({dimensions(array.shape)}); export it again")
    if array.dtype.names:
        return _joined(*(array[part] for part in array.dtype.names))
    return array


def has_parts_axis(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    """Whether the last axis can be the real and the imaginary part."""
    return dtype.kind in "iuf" and len(shape) > 2 and shape[-1] == 2


def join_parts(array: np.ndarray) -> np.ndarray:
    if array.dtype in (np.float32, np.float64) and array.strides[-1] == array.itemsize:
        return array.view(_complex_type(array.dtype))[..., 0]
    return _joined(array[..., 0], array[..., 1])


def as_complex(array: np.ndarray) -> np.ndarray:
    """complex64 or complex128 in native byte order, copied only if it is neither."""
    return array.astype(_complex_type(array.dtype), copy=False)


def check_values(array: np.ndarray, role: str) -> None:
    """Refuses NaN, infinity and an array of zeros."""
    any_signal = False
    pieces = np.nditer(array, ["external_loop", "buffered"], buffersize=PIECE)
    for count, piece in enumerate(pieces, start=1):
        if count % PIECES_KEPT == 0:
            release_pages(array)
        if not np.isfinite(piece).all():
            raise InputError(
                f"there are NaN or infinite values in the {role}; "
                "replace them, with zeros where nothing was measured"
            )
        any_signal = any_signal or bool(np.any(piece))
    if not any_signal:
        raise InputError(f"every value in the {role} is zero; check that it is the right array")


def is_mask(array: np.ndarray) -> bool:
    """Whether all non-zero values are the same positive number, such as 1 or 255."""
    marked = array[array != 0]
    return bool((marked == np.abs(marked[:1])).all())


def _complex_type(dtype: np.dtype) -> type:
    is_double = dtype.kind in "fc" and np.finfo(dtype).bits > 32
    return np.complex128 if is_double else np.complex64


def _joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    joined: np.ndarray = real.astype(_complex_type(real.dtype))
    joined.imag = imaginary
    return joined


# Arrays whose axes have names: the orders in which files keep them, and which names fit.


BART_DIMENSIONS = 16
BART_HIGHER_AXES = {3: "coil", 4: "set", 13: "slice"}
BART_ECHOES, BART_COEFFICIENTS, BART_TIME = 5, 6, 10
BART_COUNTERS = {BART_ECHOES: "contrast", BART_TIME: "repetition"}
ANY_LENGTH = 0


@dataclass(frozen=True)
class Stored:
    """An array as its file keeps it."""

    array: np.ndarray
    format: str = "array"
    name: str | None = None  # of the variable

    @property
    def is_bart(self) -> bool:
        return self.format == "BART"


def rearrange(array: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """A view with the `wanted` axes. Axes of length 1 are dropped and added as needed."""
    kept = [name for name in wanted if name != UNNAMED and name in names]
    order = [names.index(name) for name in kept]
    dropped = [axis for axis in range(array.ndim) if axis not in order]
    array = array.transpose(dropped + order).squeeze(tuple(range(len(dropped))))
    return np.expand_dims(array, [axis for axis, name in enumerate(wanted) if name not in kept])


def bart_axes(first_three: Sequence[str], shape: Sequence[int]) -> tuple[str, ...]:
    """The axes of a BART array, whose frames are its times or else its echoes."""
    is_long = {axis for axis, length in enumerate(shape) if length > 1}
    frame = BART_ECHOES if is_long & set(BART_COUNTERS) == {BART_ECHOES} else BART_TIME
    return bart_order(first_three, frame, len(shape))


def bart_order(
    first_three: Sequence[str], frame: int, ndim: int = BART_DIMENSIONS
) -> tuple[str, ...]:
    """BART's dimensions by name, with the frames on dimension `frame`."""
    higher = BART_HIGHER_AXES | {frame: "frame"}
    return (*first_three, *(higher.get(axis, UNNAMED) for axis in range(3, ndim)))[:ndim]


def image_order(scan: Scan) -> tuple[str, ...]:
    """The input's axes, coil included, with the image's in the place of shot and sample."""
    names = scan.input_axes or scan.axes
    if "sample" not in scan.axes:
        return names
    first = min(names.index(name) for name in READOUT if name in names)
    spliced = (*names[:first], *scan.image_axes, *names[first:])
    return tuple(name for name in spliced if name not in (*READOUT, UNNAMED))


def maps_order(scan: Scan) -> tuple[str, ...]:
    """The input's axes, with the sets of maps on the same side of the grid as the coils."""
    names = image_order(scan)
    if "coil" not in names:
        return ("set", *names)
    coil = names.index("coil")
    place = coil if coil < names.index("x") else coil + 1
    return (*names[:place], "set", *names[place:])


def volume_order(scan: Scan) -> tuple[str, ...]:
    """The axes in the first three dimensions of a BART or NIfTI file."""
    names = scan.volume_axes or [name for name in image_order(scan) if name in SPACE]
    return (*names, UNNAMED, UNNAMED)[:3]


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


def long_sides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(n for n in shape if n > 1)


def spread(names: Sequence[str], shape: Sequence[int]) -> tuple[str, ...]:
    """Gives the names to the axes longer than 1."""
    remaining = iter(names)
    return tuple(next(remaining) if n > 1 else UNNAMED for n in shape)
