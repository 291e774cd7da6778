"""From files to a scan."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from spdhg_jax._core.scan import Scan
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.arrays.labelling import labelled
from spdhg_jax.io.arrays.layout import Stored, as_numbers
from spdhg_jax.io.arrays.options import Options, completed, with_companions, with_voxel_size
from spdhg_jax.io.arrays.variables import choose, listing
from spdhg_jax.io.formats.contract import Format, Source
from spdhg_jax.io.formats.table import FORMATS
from spdhg_jax.io.guards import COPY_AGAIN, reading
from spdhg_jax.io.paths import PathLike, locate, source_files


def read_scan(
    path: PathLike,
    *,
    maps: PathLike | None = None,
    mask: PathLike | None = None,
    trajectory: PathLike | None = None,
    axes: str | Sequence[str] | None = None,
    shape: Sequence[int] | None = None,
    domain: str | None = None,
    trajectory_units: str | None = None,
    spokes_per_frame: int | None = None,
    basis: PathLike | None = None,
    voxel_size: Sequence[float] | None = None,
    field_of_view: float | Sequence[float] | None = None,
) -> Scan:
    """Reads a scan. Each path may be FILE:NAME, which picks a variable.

    Args:
        path: The k-space: ISMRMRD, fastMRI, Siemens twix, BART, MATLAB, HDF5 or NumPy.
        maps: One or two sets of coil maps.
        mask: The samples to keep.
        trajectory: The positions of non-Cartesian samples.
        axes: The names of a bare array's axes, such as "coil,y,x". Inferred by default.
        shape: The matrix of a non-Cartesian image, or one in place of a scanner header's.
        domain: "kspace"; "image" for coil images; "corner" for k-space centred at index 0; "fft"
            for `fft2(image)`; or "fftshift" for `fftshift(fft2(image))`. By default it is read
            from the data, and partial Fourier without its empty lines is padded.
        trajectory_units: "cycles", "normalized", "radians" or "1/m". Inferred by default.
        spokes_per_frame: Cuts one continuous non-Cartesian acquisition into frames of this many
            consecutive shots. In a stack of stars, a spoke is all its partitions.
        basis: A subspace, in which frame t is Σ_k basis[t, k] x_k. A .cfl has the frames on
            dimension 5 and the coefficients on 6, as for `bart pics -B`.
        voxel_size: Three lengths in millimetres, for an input that has none: along its spatial
            axes in its own order, and for a 2D scan then across the slices.
        field_of_view: In millimetres, for a trajectory in 1/m: one length, or one for each of its
            coordinates. By default it is that of a scanner's header.

    Raises:
        InputError: If the input cannot be used.

    Examples:
        >>> np.save("kspace.npy", np.ones((4, 32, 24), complex))
        >>> scan = sj.io.read_scan("kspace.npy", axes="coil,y,x")
        >>> scan.coils, scan.image_shape
        (4, (32, 24))
    """
    options = Options(axes, shape, domain, trajectory_units, spokes_per_frame, field_of_view)
    specs = {"k-space": path, "maps": maps, "mask": mask, "trajectory": trajectory, "basis": basis}
    return with_voxel_size(_read(specs, options), voxel_size)


def _read(specs: Mapping[str, PathLike | None], options: Options) -> Scan:
    sources = {role: Source(*locate(spec)) for role, spec in specs.items() if spec is not None}
    before = _states(sources.values())

    def load(role: str) -> Stored:
        source = sources[role]
        taken = [s.name for s in sources.values() if s.name and s.path.samefile(source.path)]
        with reading(source.path):
            return _read_array(source, role, taken)

    companions: dict[str, Any] = {role: load(role) for role in sources if role != "k-space"}
    options = dataclasses.replace(options, **companions)
    with reading(sources["k-space"].path):
        scan = _read_scanner_file(sources["k-space"], options)
    if scan is None:
        scan = completed(labelled(load("k-space"), options), options)
    else:
        scan = with_companions(scan, options)
    if changed := _states(sources.values()) ^ before:
        raise InputError(
            f"{printable(min(changed)[0])} changed while it was read; run again once it is written"
        )
    return dataclasses.replace(scan, sources=tuple(source.path for source in sources.values()))


def _states(sources: Iterable[Source]) -> set[tuple[Path, int, int]]:
    files = [file for source in sources for file in source_files(source.path)]
    return {(file, (status := file.stat()).st_size, status.st_mtime_ns) for file in files}


def _formats_of(source: Source) -> Iterator[Format]:
    """The formats that recognise a file, the most specific first. There is at least one."""
    if not source.start:
        raise InputError(f"the file is empty; {COPY_AGAIN}")
    is_known = False
    for format in FORMATS:
        if format.recognise(source):
            if format.conversion and not is_known:
                raise InputError(f"this is {format.name}, which is not read; {format.conversion}")
            is_known = True
            yield format
    if not is_known:
        readable = (f for f in FORMATS if f.read_arrays or f.read_scan)
        raise InputError(f"the file is of an unknown format; use {_listed(readable)}")


def _listed(formats: Iterator[Format]) -> str:
    return ", ".join(f"{format.name} ({format.suffixes[0]})" for format in formats)


def _read_scanner_file(source: Source, options: Options) -> Scan | None:
    """The scan in a file that describes itself, or None if the file holds bare arrays."""
    format = next(_formats_of(source))
    if format.read_scan is None:
        return None
    return format.read_scan(source, options)


def _read_array(source: Source, role: str, taken: Collection[str]) -> Stored:
    format = next((f for f in _formats_of(source) if f.read_arrays), None)
    if format is None or format.read_arrays is None:
        choices = _listed(f for f in FORMATS if f.read_arrays)
        raise InputError(f"a raw file cannot be the {role}; use {choices}")
    variables, name = format.read_arrays(source.path), source.name
    if name is None:
        name = choose(variables, role, taken)
    elif "" in variables:
        raise InputError(f"the file holds one unnamed array; leave out :{printable(name)}")
    elif name not in variables and (name := name.removeprefix("/")) not in variables:
        raise InputError(
            f"there is no numeric array named {printable(name)}; choose from: {listing(variables)}"
        )
    return Stored(as_numbers(variables[name].load(), role), format.name, name or None)
