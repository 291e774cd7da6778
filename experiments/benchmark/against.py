"""python -m experiments.benchmark.against DIR: `spdhg recon` beside that of another checkout.

With no flags and from file to file, on three scans of each kind. A slice is timed with an empty
cache and beyond `import jax`, and a 3D trajectory to the end of the first epoch. Last comes a warm
`solve`, whose error is its distance from the minimiser.
"""

import argparse
import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments.benchmark import measure, warm_solve
from experiments.benchmark.commands import Workplace
from experiments.benchmark.raw_scans import RawScan, kinds
from experiments.scans import distance


def compare(kind: str, scan: RawScan, checkouts: dict[str, Path], repeats: int) -> list[str]:
    place = Workplace()
    arguments = scan.saved(place.folder) + ["--epochs=1"] * (
        kind in ("3D radial", "stack of stars")
    )
    errors, peaks = {}, {}

    def run(who: str) -> Callable[[], float]:
        cache = place.folder / f"cache of {who}"
        settings = {"PYTHONPATH": str(checkouts[who]), "XDG_CACHE_HOME": str(cache)}
        options = place.options | {"env": place.options["env"] | settings}

        def recon() -> None:
            peaks[who] = measure.peak_megabytes(place.recon(*arguments), **options)

        def timed() -> float:
            if kind == "slice":
                shutil.rmtree(cache, ignore_errors=True)
            seconds = measure.timed(recon)()
            if scan.truth is not None and "--epochs=1" not in arguments:
                errors[who] = distance(abs(np.load(place.folder / "image.npy")), abs(scan.truth))
            return seconds

        timed()
        return timed

    runs = {who: run(who) for who in checkouts}
    if kind == "slice":
        runs["import"] = place.timed([sys.executable, "-c", "import jax"])
    times = measure.interleaved(runs, repeats)
    beyond = {who: np.subtract(times[who], times.get("import", 0)).tolist() for who in checkouts}
    return [
        *_timings(beyond),
        f"{errors['ours'] / errors['theirs']:.3f}" if errors else "",
        f"{peaks['ours'] * 1e6 / scan.kspace.nbytes:.2f}×" if kind == "volume" else "",
    ]


def _timings(times: measure.Times) -> list[str]:
    medians = (f"{np.median(times[who]):.3g}" for who in ("theirs", "ours"))
    return [*medians, measure.spread(measure.ratios(times, "theirs", "ours"))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, help="the folder of real scans")
    parser.add_argument("--only", nargs="+", default=[""], help="kinds whose names hold these")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    if not (options.checkout / "spdhg_jax").is_dir():
        parser.error(f"{options.checkout} has no spdhg_jax folder; name the top of a checkout")
    checkouts = {"theirs": options.checkout.resolve(), "ours": Path(sj.__file__).parents[1]}
    print(
        "| Kind | Scan | Theirs, s | Ours, s | Sooner by | Error over theirs | Peak over k-space |"
    )
    print("|---" * 7 + "|")
    for kind, makers in kinds(options.data).items():
        for name, make in makers.items() if any(text in kind for text in options.only) else ():
            cells = compare(kind, make(), checkouts, options.repeats)
            print(f"| {' | '.join([kind, name, *cells])} |", flush=True)
    if any(text in "warm solve" for text in options.only):
        for name, make_slice in warm_solve.slices(options.data).items():
            times, away = warm_solve.compare(make_slice(), checkouts, 3 * options.repeats)
            error = f"{away['ours']:.1e} against {away['theirs']:.1e}"
            print(
                f"| {' | '.join(['warm solve', name, *_timings(times), error, ''])} |", flush=True
            )


if __name__ == "__main__":
    main()
