"""Checks and conversions of an array's numbers."""

import numpy as np

from spdhg_jax._core.scan import release_pages
from spdhg_jax._core.text import dimensions
from spdhg_jax.errors import InputError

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
