"""Checkpoints: an `.npz` of plain arrays, with no pickle.

It holds `version`, `fingerprint` (of the problem), and for each slice that has begun
`<slice>/epochs`, `<slice>/distance`, perhaps `<slice>/image`, and perhaps `<slice>/state/<name>`
for each array of the solver. `<slice>` is "slice" and then its indices in the stack, as in
"slice.2.0". A slice that has ended may also have `<slice>/<field>` for each of `_OUTCOME`.
From version 2 it has `first_version`, that of the file with which the run began, since a run keeps
the defaults of its release. `migration.py` has the solver's arrays of versions 1 and 2.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.guards import check_size
from spdhg_jax.io.paths import PathLike

VERSION = 3
EARLIER_VERSIONS = (1, 2)
_OUTCOME = ("reason", "fell_back", "primal_residual", "dual_residual", "gap", "misfit")
_FIELDS = ("epochs", "distance", "image", *_OUTCOME)

Slices = dict[tuple[int, ...], dict[str, Any]]
"""For each slice: the fields of its `SliceResult`."""


def write_checkpoint(path: PathLike, fingerprint: str, first: int, slices: Slices) -> None:
    arrays: dict[str, Any] = {
        "version": VERSION,
        "first_version": first,
        "fingerprint": fingerprint,
    }
    for index, fields in slices.items():
        prefix = ".".join(["slice", *map(str, index)])
        plain = {name: value for name, value in fields.items() if name in _FIELDS}
        state = {f"state/{name}": value for name, value in (fields["state"] or {}).items()}
        arrays |= {
            f"{prefix}/{n}": value for n, value in (plain | state).items() if value is not None
        }
    with atomic_write(path) as file:
        np.savez(file, **arrays)


def first_version(path: PathLike) -> int:
    """The present one for a file that is absent, or that `read_checkpoint` will refuse."""
    try:
        with np.load(path, allow_pickle=False) as archive:
            name = "first_version" if "first_version" in archive else "version"
            check_size([archive.zip.getinfo(f"{name}.npy").file_size], 1, Path(path).stat().st_size)
            return int(archive[name])
    except Exception:  # damaged bytes can raise anything
        return VERSION


def read_checkpoint(path: PathLike, fingerprint: str) -> Slices:
    """The slices in a checkpoint, which must be of the problem with this fingerprint."""
    remedy = "remove it, or name another file"
    try:
        with np.load(path, allow_pickle=False) as archive:
            size = sum(entry.file_size for entry in archive.zip.infolist())
            check_size([size], 1, Path(path).stat().st_size)
            version, owner = int(archive["version"]), str(archive["fingerprint"])
            slices = _slices(archive) if version <= VERSION and owner == fingerprint else {}
    except Exception as error:  # damaged bytes can raise anything
        raise InputError(
            f"{printable(path)} is not a checkpoint, or is damaged; {remedy}"
        ) from error
    if version > VERSION:
        raise InputError(
            f"{printable(path)} is a checkpoint of version {version}; upgrade spdhg_jax"
        )
    if owner != fingerprint:
        raise InputError(
            f"{printable(path)} is a checkpoint of another problem (other data or flags); {remedy}"
        )
    return slices


def _slices(archive: Mapping[str, np.ndarray]) -> Slices:
    slices: Slices = {}
    for prefix in {key.split("/")[0] for key in archive if "/" in key}:
        inside = f"{prefix}/state/"
        state = {
            key.removeprefix(inside): archive[key] for key in archive if key.startswith(inside)
        }
        slices[tuple(map(int, prefix.split(".")[1:]))] = {
            "epochs": int(archive[f"{prefix}/epochs"]),
            "distance": float(archive[f"{prefix}/distance"]),
            "image": archive.get(f"{prefix}/image"),
            "state": state or None,
        } | {n: archive[f"{prefix}/{n}"].item() for n in _OUTCOME if f"{prefix}/{n}" in archive}
    return slices
