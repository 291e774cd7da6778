"""BART's `pics`, at the best settings that a search finds."""

import functools
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from experiments.benchmark.cases import SPACE_BESIDE_TIME, Case
from experiments.benchmark.contender import Contender, Curve, Entry, Tuning
from experiments.scans import distance

# ADMM's penalty, and its conjugate-gradient steps for each update.
_ADMM = {"u": (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5), "C": (1, 2, 3, 5, 10, 20)}
_GRIDS: dict[str, dict] = {"tv": _ADMM, "wavelet": {"s": (0.95, 1.3)}, "l2": {}}
_FIRST_GUESS: dict[str, Tuning] = {"tv": {"u": 0.05, "C": 3}, "wavelet": {"s": 0.95}, "l2": {}}
_GRIDS["time-tv+tv"], _FIRST_GUESS["time-tv+tv"] = _ADMM, _FIRST_GUESS["tv"]
_TIME = 10  # BART's dimension of frames


def write_cfl(stem: Path, array: np.ndarray) -> None:
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel(order="F").tofile(f"{stem}.cfl")


def coils_last(array: np.ndarray) -> np.ndarray:
    """`(coil, *image)` in BART's dimensions."""
    return np.moveaxis(array if array.ndim == 4 else array[..., None], 0, 3)


def run_bart(
    arguments: list[str], folder: Path | str, threads: int = 1, timeout: float | None = None
) -> float:
    """The seconds that one command takes."""
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    began = time.perf_counter()
    subprocess.run(
        ["bart", *arguments],
        cwd=folder,
        env=environment,
        check=True,
        capture_output=True,
        timeout=timeout,
    )
    return time.perf_counter() - began


class Bart(Contender):
    name = "BART pics"
    fixed: ClassVar[Tuning | None] = None
    """Flags to use in place of a search."""

    def __init__(self, case: Case, known: Tuning | None = None) -> None:
        super().__init__(case, known)
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        write_cfl(self.folder / "maps", coils_last(case.maps))

        def write(name: str, array: np.ndarray, arrange: Callable) -> None:
            images = [arrange(image) for image in (array if case.has_frames else [array])]
            padded = [image.reshape(*image.shape, *[1] * (_TIME - image.ndim)) for image in images]
            write_cfl(self.folder / name, np.stack(padded, -1))

        if case.trajectory is None:
            write("kspace", case.kspace, coils_last)
        else:
            write("kspace", case.kspace, lambda coils: coils.T[None])
            missing = 3 - case.trajectory.shape[-1]
            write("traj", case.trajectory, lambda k: np.pad(k.T, ((0, missing), (0, 0), (0, 0))))

    def arguments(self, iterations: int, threads: int = 1, **flags: Any) -> list[str]:
        case, axes = self.case, 2 ** (self.case.maps.ndim - 1) - 1
        model = {
            "tv": f"-R T:{axes}:0:{case.lam / 2}",
            "time-tv+tv": f"-R T:{2**_TIME}:0:{case.lam / 2} "
            f"-R T:{axes}:0:{SPACE_BESIDE_TIME * case.lam / 2}",
            # With its default wavelet, the image grows without limit outside the maps.
            "wavelet": f"-n --wavelet haar -R W:{axes}:0:{case.lam / 2}",
            "l2": f"-l2 -r {case.lam}",
        }[case.reg]
        chosen = " ".join(f"-{flag} {value}" for flag, value in flags.items())
        trajectory = "" if case.trajectory is None else "-t traj"
        return f"pics -w1 {model} -i {iterations} {chosen} {trajectory} kspace maps image".split()

    def seconds(self, iterations: int, **setting: Any) -> float:
        """Less the time of a run of no iterations, which is start-up and reading."""
        threads = setting.get("threads", 1)
        idle = run_bart(self.arguments(0, **setting), self.folder, threads)
        return run_bart(self.arguments(iterations, **setting), self.folder, threads) - idle

    def whole_run(self, iterations: int, **setting: Any) -> tuple[float, float]:
        """The seconds, start-up included, and the distance that they reach."""
        seconds = run_bart(self.arguments(iterations, **setting), self.folder, setting["threads"])
        return seconds, self._distance_from(self.case.minimiser())

    def run_without_minimiser(self, iterations: int, **setting: Any) -> tuple[float, float]:
        """As `whole_run`, with a lower bound on the distance: half the way to a longer run's."""
        seconds = run_bart(self.arguments(iterations, **setting), self.folder, setting["threads"])
        image = self._image()
        run_bart(self.arguments(2 * iterations, **setting), self.folder, setting["threads"])
        return seconds, distance(image, self._image(), self.case.support) / 2

    def tune(self, patience: float) -> Entry | None:
        case = self.case

        @functools.cache
        def minimiser(step: float | None) -> np.ndarray:
            if step is None:
                return case.minimiser()
            # At odd lengths its transform is not orthogonal, and each step has a limit of its own.
            half, whole = (self._image_after(n, s=step) for n in (300, 600))
            if not distance(half, whole, case.support) < case.goal / 10:
                raise RuntimeError(f"BART's reference run of {case.name} did not converge")
            return whole

        @functools.cache
        def trial(iterations: int, **setting: Any) -> tuple[float, float]:
            target = minimiser(setting.get("s"))
            return self.seconds(iterations, **setting), self._distance_from(target)

        def ladder(setting: Tuning, iterations: int, until: float) -> tuple[int, Curve]:
            curve = [trial(iterations, **setting)]
            while curve[-1][1] > until and curve[-1][0] < patience:
                iterations *= 2
                curve.append(trial(iterations, **setting))
            return iterations, curve

        def fewest(setting: Tuning, start: int) -> Entry | None:
            enough, curve = ladder(setting, start, self.case.goal)
            if curve[-1][1] > self.case.goal:
                return None
            too_few = enough // 2 if len(curve) > 1 else 0
            while enough - too_few > max(1, enough // 12):
                middle = (enough + too_few) // 2
                reached = trial(middle, **setting)[1] <= self.case.goal
                enough, too_few = (middle, too_few) if reached else (enough, middle)
            early = [trial(max(1, enough // k), **setting) for k in (8, 4, 2, 1)]
            return Entry(setting | {"iterations": enough}, early)

        if self.known is not None:
            flags = {name: value for name, value in self.known.items() if name != "iterations"}
            if trial(count := self.known["iterations"], **flags)[1] > case.goal:
                return fewest(flags, count)
            return Entry(self.known, [trial(max(1, count // k), **flags) for k in (8, 3, 1)])
        if self.fixed is not None:
            return fewest(self.fixed, 64)
        if case.pilot is not None and (rehearsed := Bart(case.pilot).tune(patience)):
            flags = {flag: rehearsed.setting[flag] for flag in _GRIDS[case.reg]}
            return fewest(flags | {"threads": 2}, rehearsed.setting["iterations"])
        grid = _GRIDS[self.case.reg]
        setting = _FIRST_GUESS[self.case.reg]
        probe, curve = ladder(setting, 8, 3 * self.case.goal)
        if curve[-1][0] >= patience:  # a search among runs so long would take most of an hour
            probe = max(probe // 8, 1)

        def cost(setting: Tuning) -> float:
            """The time to the goal, if the distance fell on from this trial as 1 / time²."""
            seconds, away = trial(probe, **setting)
            return seconds * math.sqrt(away)

        while (better := min(_neighbours(setting, grid), key=cost)) != setting:
            setting = better
        options = [setting | {"threads": threads} for threads in (1, 2)]
        return fewest(min(options, key=lambda s: trial(probe, **s)[0]), probe)

    def _distance_from(self, target: np.ndarray) -> float:
        case, x = self.case, self._image()
        # Its centred FFT puts a constant phase on some sizes, and its NUFFT a constant gain.
        fit = np.vdot(x * case.support, target) / np.sum(abs(x * case.support) ** 2)
        x = x * (fit / abs(fit) if case.trajectory is None else fit)
        away = distance(x, target, case.support)
        return away if math.isfinite(away) else math.inf

    def _image_after(self, iterations: int, **setting: Any) -> np.ndarray:
        run_bart(self.arguments(iterations, **setting), self.folder)
        return self._image()

    def _image(self) -> np.ndarray:
        image = np.fromfile(self.folder / "image.cfl", np.complex64)
        images = np.moveaxis(image.reshape(*self.case.support.shape, -1, order="F"), -1, 0)
        return images if self.case.has_frames else images[0]


class PlainBart(Bart):
    """With the penalty tuned, and its conjugate gradients left at their default."""

    name = "BART pics -u 0.05"
    fixed: ClassVar[Tuning] = {"u": 0.05}


def _neighbours(setting: Tuning, grid: dict[str, tuple]) -> list[Tuning]:
    """The setting itself, and those one notch away in one flag."""
    nearby = [setting]
    for flag, values in grid.items():
        at = values.index(setting[flag])
        nearby += [setting | {flag: value} for value in values[max(at - 1, 0) : at + 2]]
    return nearby
