"""From files to a scan."""

import dataclasses
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.labelling import labelled
from spdhg_jax.io.arrays.layout import Stored
from spdhg_jax.io.arrays.options import Options, completed
from spdhg_jax.io.arrays.values import as_numbers, check_values
from spdhg_jax.io.arrays.variables import choose, listing
from spdhg_jax.io.formats import cfl, fastmri, hdf5, mat, mrd, npy, twix
from spdhg_jax.io.guards import COPY_AGAIN, reading
from spdhg_jax.io.paths import BART_SUFFIXES, PathLike, locate, suffix_of

SIGNATURES = {
    b"\x93NUMPY": "NumPy",
    b"PK": "NumPy archive",
    b"MATLAB": "MATLAB",
    b"\x89HDF": "HDF5",
}
LONE_ARRAY_READERS: dict[str, Callable[[Path], np.ndarray]] = {"NumPy": npy.read, "BART": cfl.read}
# Given a name, these read that variable alone.
VARIABLE_READERS: dict[str, Callable[[Path, str | None], dict[str, np.ndarray]]] = {
    "NumPy archive": npy.read_archive,
    "MATLAB": mat.read,
    "HDF5": hdf5.read,
}


def read_scan(
    path: PathLike,
    *,
    maps: PathLike | None = None,
    mask: PathLike | None = None,
    trajectory: PathLike | None = None,
    axes: str | Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    domain: str = "kspace",
    trajectory_units: str | None = None,
) -> Scan:
    """Reads a scan. Each path may be FILE:NAME, which picks a variable.

    Args:
        path: The k-space: ISMRMRD, fastMRI, Siemens twix, BART, MATLAB, HDF5 or NumPy.
        maps: One or two sets of coil maps.
        mask: The samples to keep.
        trajectory: The positions of non-Cartesian samples.
        axes: The names of a bare array's axes, such as "coil,y,x". Inferred by default.
        shape: The matrix of a non-Cartesian image. Derived from the trajectory by default.
        domain: "kspace", "image" for coil images, or "corner" for k-space centred at index 0.
        trajectory_units: "cycles", "normalized" or "radians". Inferred by default.

    Raises:
        InputError: If the input cannot be used.
    """
    specs = {"k-space": path, "maps": maps, "mask": mask, "trajectory": trajectory}
    places = {role: locate(spec) for role, spec in specs.items() if spec is not None}

    def load(role: str) -> Stored:
        file, name = places[role]
        taken = [named for other, named in places.values() if named and other.samefile(file)]
        with reading(file):
            return _read_array(file, name, role, taken)

    given = {role: load(role) for role in places if role != "k-space"}
    companions = given.get("maps"), given.get("mask"), given.get("trajectory")
    options = Options(*companions, axes, shape, domain, trajectory_units)
    file, name = places["k-space"]
    with reading(file):
        scan = _read_scanner_file(file, name, options)
    scan = completed(scan or labelled(load("k-space"), options), options)
    return dataclasses.replace(scan, sources=tuple(file for file, _ in places.values()))


def _format_of(path: Path) -> str:
    if suffix_of(path) in BART_SUFFIXES:
        return "BART"
    with path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise InputError(f"the file is empty; {COPY_AGAIN}")
    for signature, format in SIGNATURES.items():
        if start.startswith(signature):
            return format
    if suffix_of(path) == ".dat":
        return "twix"
    raise InputError(
        "the file is corrupt or of an unknown format; use ISMRMRD or fastMRI .h5, Siemens .dat, "
        "BART .cfl, MATLAB .mat (v5 or later), .npy or .npz"
    )


def _read_scanner_file(path: Path, name: str | None, options: Options) -> Scan | None:
    """The scan in a file that describes itself, or None if the file holds bare arrays."""
    format, has_trajectory = _format_of(path), options.trajectory is not None
    if format == "twix":
        scan = twix.read(path, name, has_trajectory)
    elif format == "HDF5" and (group := mrd.find_group(path, name)):
        scan = mrd.read(path, group, has_trajectory, options.trajectory_units)
    elif format == "HDF5" and not (options.axes or has_trajectory) and fastmri.holds(path, name):
        scan = fastmri.read(path)
    else:
        return None
    if options.axes is not None or options.domain != "kspace":
        raise InputError(
            "the file describes its own layout; leave out axes (--axes) and domain (--domain)"
        )
    check_values(scan.kspace, "k-space")
    return scan


def _read_array(path: Path, name: str | None, role: str, taken: Collection[str]) -> Stored:
    format = _format_of(path)
    if format in LONE_ARRAY_READERS:
        if name is not None:
            raise InputError(f"the file holds one unnamed array; leave out :{printable(name)}")
        return Stored(as_numbers(LONE_ARRAY_READERS[format](path), role), format)
    if format not in VARIABLE_READERS:
        raise InputError(f"a raw file cannot be the {role}; use .npy, .npz, .cfl, .mat or .h5")

    read = VARIABLE_READERS[format]
    arrays = read(path, name)
    if name is None:
        name = choose(arrays, role, taken)
    elif name not in arrays:
        raise InputError(
            f"there is no numeric array named {printable(name)}; "
            f"choose from: {listing(read(path, None))}"
        )
    return Stored(as_numbers(arrays[name], role), format, name)
