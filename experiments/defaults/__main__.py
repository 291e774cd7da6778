"""python -m experiments.defaults DIR: the error at the automatic λ, and at the best one."""

import argparse
import functools
from pathlib import Path

import numpy as np

import spdhg_jax as sj
from experiments.defaults.cases import HELD_OUT, OBJECT, Case, cases
from experiments.scans import distance

STEP, FURTHEST = 2**0.5, 16  # the search for the best λ: its factor, and most steps to a side


def errors(case: Case, reg: str) -> tuple[float, float, float]:
    """The error by default, the least at any `strength`, and that strength."""

    @functools.cache
    def error(steps: int) -> float:
        image = sj.reconstruct(case.scan, reg=reg, strength=STEP**steps).image
        return distance(np.abs(image), case.truth, case.truth > OBJECT * case.truth.max())

    best, way = 0, 1 if error(1) < error(0) else -1
    while abs(best) < FURTHEST and error(best + way) < error(best):
        best += way
    return error(0), error(best), STEP**best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder of real scans")
    parser.add_argument("--reg", default="tv", help="as for `spdhg recon`")
    parser.add_argument("--tuning", action="store_true", help="skip the held-out objects")
    parser.add_argument("--every", type=int, default=1, help="run one case in so many")
    arguments = parser.parse_args()
    ratios: dict[str, list[float]] = {}
    print("| Object | Sampling | Noise | Error | At the best λ | Ratio | Best strength |")
    print("|---" * 7 + "|")
    for case in list(cases(arguments.folder))[:: arguments.every]:
        group = "held out" if case.subject in HELD_OUT else "tuning"
        if arguments.tuning and group != "tuning":
            continue
        default, best, strength = errors(case, arguments.reg)
        ratios.setdefault(group, []).append(default / best)
        print(
            f"| {case.subject} | {case.sampling} | {case.noise:g} | {default:.4f} | {best:.4f} "
            f"| {default / best:.3f} | {strength:.2g} |",
            flush=True,
        )
    for group, values in ratios.items():
        mean = np.exp(np.mean(np.log(values)))
        print(f"{group}: {len(values)} cases, geometric mean {mean:.3f}, worst {max(values):.3f}")


if __name__ == "__main__":
    main()
