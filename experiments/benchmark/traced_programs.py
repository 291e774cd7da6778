"""python -m experiments.benchmark.traced_programs: what they spare a second `spdhg recon`."""

import argparse
import functools
import os
import subprocess
from pathlib import Path

from experiments.benchmark import measure
from experiments.benchmark.cases import OFF_THE_GRID
from experiments.benchmark.commands import Workplace

# In a folder that the user names, JAX keeps the machine code and the command keeps nothing.
_MACHINE_CODE_ALONE = {
    "JAX_COMPILATION_CACHE_DIR": "machine_code",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of real scans")
    parser.add_argument("--repeats", type=int, default=9, help="of each timing")
    arguments = parser.parse_args()
    for name, (scan, *flags) in _scans(arguments.data.resolve()).items():
        place = Workplace()
        run = functools.partial(_processor_time, place, place.recon(scan, "image.npy", *flags))
        runs = {
            "traced": functools.partial(run, {}),
            "code": functools.partial(run, _MACHINE_CODE_ALONE),
        }
        measure.interleaved(runs, 1)  # fills both caches
        times = measure.interleaved(runs, arguments.repeats)
        ratio = measure.spread(measure.ratios(times, "code", "traced"))
        print(f"| {name} | {measure.spread(times['traced'], ' s')} | {ratio} |", flush=True)


def _scans(data: Path) -> dict[str, list[str]]:
    brain, maps = (str(data / "brain_poisson" / name) for name in ("kspace.npy", "maps.npy"))
    radial = data / "radial_cardiac" / OFF_THE_GRID["radial_cardiac"][0]
    return {
        "brain_poisson, `--maps maps.npy --lam 0.01 --plain`": [
            brain,
            f"--maps={maps}",
            "--lam=0.01",
            "--plain",
        ],
        "brain_poisson, with calibration": [brain],
        "radial_cardiac, `--epochs 20`": [str(radial), f"--traj={radial}:k", "--epochs=20"],
    }


def _processor_time(place: Workplace, command: list[str], settings: dict[str, str]) -> float:
    before = os.times()
    environment = place.options["env"] | settings
    subprocess.run(command, check=True, capture_output=True, cwd=place.folder, env=environment)
    after = os.times()
    return (
        after.children_user + after.children_system - before.children_user - before.children_system
    )


if __name__ == "__main__":
    main()
