"""`--checkpoint`: all that a run needs to go on, in an `.npz` of plain arrays with no pickle.

    version                     4
    fingerprint                 a digest of the scan
    run                         JSON: the settings as given and as resolved, λ, the scale, the noise
    plan/trajectory             with its delays and field of view corrected, if it has been changed
    plan/mix, plan/gains        from the scan's coils to the virtual ones, if they differ
    <slice>/spikes              the indices of the samples that are left out
    <slice>/maps                the estimated coil sensitivities, of a slice or a series
    <slice>/epochs, /distance   for each slice that has begun
    <slice>/image, /reason, …   the other fields of its `SliceResult`, once it has ended
    <slice>/state/<name>        the solver's arrays, by their paths in the pytree, as "iterate.x"

`<slice>` is "slice" and then its indices in the stack, as in "slice.2.0". `migration.py` reads the
earlier versions.
"""

import dataclasses
import json
import math
import threading
import time
from pathlib import Path
from typing import Any

import numpy as np

from spdhg_jax._core.scan import Scan, hash_arrays, without_repeats
from spdhg_jax._core.text import printable
from spdhg_jax.errors import InputError
from spdhg_jax.io.atomic import atomic_write
from spdhg_jax.io.guards import check_size
from spdhg_jax.recon import choices, migration
from spdhg_jax.recon.choices import Decisions, Margins, joined_frames
from spdhg_jax.recon.monitor import Results, SliceResult
from spdhg_jax.recon.plan import Plan, make_plan
from spdhg_jax.recon.settings import ReconSettings
from spdhg_jax.recon.slices.coils import Coils
from spdhg_jax.recon.slices.maps import Maps
from spdhg_jax.recon.slices.samples import Index, Samples

VERSION = 4

_SAVE_SECONDS = 2.0
_WHEN_TO_STOP = ("tol", "max_epochs")  # the settings that may change when a run is resumed
_SCALARS = tuple(name for name in SliceResult._fields if name not in ("image", "state", "devices"))
_REMEDY = "remove it, or name another file"

Arrays = dict[str, Any]


class Checkpoint:
    """The plan and the latest results of one run. It reads them from its file, if that exists.

    Attributes:
        plan: The stored one, or else a new one.
        results: For each slice that has begun.
        remedies: For each other model that the run has tried, the change to the settings and its
            sentence; or None if it was rejected.
    """

    def __init__(self, path: Path, scan: Scan, settings: ReconSettings) -> None:
        self._path, self._scan, self._given = path, scan, _as_json(settings)
        layout = list(map(int, scan.image_shape)), list(scan.stack_axes), scan.frame_counters
        self._fingerprint = hash_arrays(scan, json.dumps(layout, default=int))
        self._lock, self._next_save = threading.Lock(), 0.0
        self.remedies: dict[str, Any] = {}
        self.results: Results = {}
        stored = _read(path) if path.exists() else None
        if stored is None or stored["version"] < VERSION:
            if stored is not None:
                settings = migration.as_they_were_meant(settings)
            self.plan = make_plan(scan, settings, keep_maps=True)
            if stored is not None:
                self.plan, self.results = migration.migrated(path, self.plan, *stored["earlier"])
            return
        run = stored["run"]
        if stored["fingerprint"] != self._fingerprint or run["given"] != self._given:
            raise InputError(
                f"{printable(path)} is a checkpoint of another problem (other data or flags); "
                f"{_REMEDY}"
            )
        self.plan = _restored_plan(scan, settings, run, stored["arrays"])
        self.results, self.remedies = stored["results"], run["remedies"]

    def update(self, index: Index, result: SliceResult) -> None:
        """Called from the solving threads. It saves if the time has come."""
        with self._lock:
            known = self.results.get(index)
            if result.image is None and known is not None:
                # Any earlier image stays until this run ends, and must not count as done.
                result = result._replace(image=known.image, distance=math.inf)
            # The states of a whole stack would be several times its k-space.
            is_done = result.image is not None and result.distance <= self.plan.settings.goal
            kept = {} if len(self.plan.slices) > 1 and is_done else result.state or {}
            state = {name: np.array(array) for name, array in kept.items()}
            self.results[index] = result._replace(state=state or None)
            if time.monotonic() >= self._next_save:
                self.save()

    def save(self) -> None:
        if not self.results:
            return
        began = time.monotonic()
        run = _plan_as_json(self.plan) | {"given": self._given, "remedies": self.remedies}
        arrays: Arrays = {"version": VERSION, "fingerprint": self._fingerprint}
        arrays["run"] = json.dumps(run)
        arrays |= _plan_as_arrays(self.plan, self._scan) | _results_as_arrays(self.results)
        with atomic_write(self._path) as file:
            np.savez(file, **{name: value for name, value in arrays.items() if value is not None})
        # Saving takes at most a tenth of the run.
        self._next_save = began + max(_SAVE_SECONDS, 10 * (time.monotonic() - began))


def _read(path: Path) -> dict[str, Any]:
    try:
        with np.load(path, allow_pickle=False) as archive:
            size = sum(entry.file_size for entry in archive.zip.infolist())
            check_size([size], 1, path.stat().st_size)
            version = int(archive["version"])
            arrays = dict(archive) if version <= VERSION else {}
        if version <= VERSION:
            fingerprint, results = str(arrays["fingerprint"]), _results(arrays)
            if version < VERSION:
                return {"version": version, "earlier": (version, fingerprint, results)}
            run = json.loads(str(arrays["run"]))
            found = {"fingerprint": fingerprint, "run": run, "results": results, "arrays": arrays}
            return {"version": version} | found
    except Exception as error:  # damaged bytes can raise anything
        message = f"{printable(path)} is not a checkpoint, or is damaged; {_REMEDY}"
        raise InputError(message) from error
    raise InputError(f"{printable(path)} is a checkpoint of version {version}; upgrade spdhg_jax")


def _prefix(index: Index) -> str:
    return ".".join(["slice", *map(str, index)])


def _by_slice(arrays: Arrays, field: str) -> dict[Index, np.ndarray]:
    """The arrays that are named `<slice>/<field>`."""
    found = {}
    for name, array in arrays.items():
        prefix, _, rest = name.partition("/")
        if prefix.startswith("slice") and rest == field:
            found[tuple(map(int, prefix.split(".")[1:]))] = array
    return found


def _results_as_arrays(results: Results) -> Arrays:
    arrays: Arrays = {}
    for index, result in results.items():
        fields = {name: getattr(result, name) for name in (*_SCALARS, "image")}
        fields |= {f"state/{name}": array for name, array in (result.state or {}).items()}
        arrays |= {f"{_prefix(index)}/{name}": value for name, value in fields.items()}
    return arrays


def _results(arrays: Arrays) -> Results:
    results = {}
    for index in _by_slice(arrays, "epochs"):
        prefix = f"{_prefix(index)}/"
        own = {n.removeprefix(prefix): array for n, array in arrays.items() if n.startswith(prefix)}
        state = {n.removeprefix("state/"): a for n, a in own.items() if n.startswith("state/")}
        scalars = {name: own[name].item() for name in _SCALARS if name in own}
        results[index] = SliceResult(**scalars, image=own.get("image"), state=state or None)
    return results


def _as_json(settings: ReconSettings) -> dict[str, Any]:
    """Those that are left open do not appear, so that a later release may add settings."""
    return {
        field.name: np.asarray(getattr(settings, field.name)).tolist()
        for field in dataclasses.fields(settings)
        if field.name not in _WHEN_TO_STOP and getattr(settings, field.name) is not None
    }


def _plan_as_json(plan: Plan) -> dict[str, Any]:
    return {
        "settings": _as_json(plan.settings),
        "lam": plan.lams,
        "scale": plan.scale,
        "noise": plan.noise,
        "brightness": plan.brightness,
        "image_shape": plan.scan.image_shape,
        "map_sets": plan.maps.sets,
        "reference_coil": plan.maps.reference,
        "margins": plan.margins,
        "choices": [choice for choice in plan.choices if not choice.endswith("(--tol)")],
        "warnings": plan.warnings,
    }


def _plan_as_arrays(plan: Plan, scan: Scan) -> Arrays:
    arrays: Arrays = {"plan/mix": plan.coils.mix, "plan/gains": plan.coils.gains}
    if plan.scan.trajectory is not scan.trajectory:
        arrays["plan/trajectory"] = without_repeats(np.asarray(plan.scan.trajectory))
    for index, spikes in plan.samples.spikes.items():
        arrays[f"{_prefix(index)}/spikes"] = np.stack(spikes)
    for index, maps in dict(plan.maps.kept or {}).items():  # another thread may add to them
        arrays[f"{_prefix(index)}/maps"] = maps
    return arrays


def _restored_plan(scan: Scan, given: ReconSettings, run: dict[str, Any], arrays: Arrays) -> Plan:
    """As `make_plan`, but with nothing estimated."""
    if scan.trajectory is not None and "plan/trajectory" in arrays:
        trajectory = np.broadcast_to(arrays["plan/trajectory"], scan.trajectory.shape)
        scan = dataclasses.replace(scan, trajectory=trajectory)
    scan = dataclasses.replace(scan, image_shape=tuple(run["image_shape"]))
    resolved = {name: _as_tuples(value) for name, value in run["settings"].items()}
    decisions = Decisions(dataclasses.replace(given, **resolved))
    if decisions.settings.is_open:
        choices.follow_the_noise(scan, run["noise"] / run["brightness"], decisions)
    settings = decisions.settings
    spikes = {index: tuple(found) for index, found in _by_slice(arrays, "spikes").items()}
    samples = Samples(scan, choices.basis_lengths(scan, settings), spikes)
    coils = Coils(scan, samples, arrays.get("plan/mix"), arrays.get("plan/gains"))
    kept = _by_slice(arrays, "maps")
    return Plan(
        scan=scan,
        settings=settings,
        samples=samples,
        coils=coils,
        maps=Maps(scan, samples, coils, run["map_sets"], settings, kept, run["reference_coil"]),
        margins=Margins(*_as_tuples(run["margins"])),
        scale=run["scale"],
        noise=run["noise"],
        brightness=run["brightness"],
        lams=run["lam"],
        frames=joined_frames(scan, settings),
        choices=tuple(printable(text, limit=2000) for text in run["choices"] + decisions.choices),
        warnings=tuple(printable(text, limit=2000) for text in run["warnings"]),
    )


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
