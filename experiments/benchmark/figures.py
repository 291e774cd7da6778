"""python -m experiments.benchmark.figures: the time of the paper's figures, from an empty cache."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.figures.recipes import FIGURES, PAPERS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("benchmark_results/figures"))
    out = parser.parse_args().out
    others = [name for name in FIGURES if name not in PAPERS]
    out.mkdir(parents=True, exist_ok=True)
    cache = tempfile.mkdtemp(prefix="cache-", dir=out)  # it stays, to draw the figures again
    command = [sys.executable, "-m", "experiments.figures", "--out", out, "--cache", cache]
    began = time.perf_counter()
    for label, names in ("Figures 1 to 3", PAPERS), ("Every figure", others):
        subprocess.run([*command, *names], check=True)
        seconds, used = time.perf_counter() - began, os.times()
        cores = (used.children_user + used.children_system) / seconds
        print(f"{label}: {seconds / 60:.1f} minutes, with {cores:.1f} cores busy", flush=True)


if __name__ == "__main__":
    main()
