"""python -m experiments.benchmark: writes benchmark.md, benchmark.png and benchmark.json."""

import argparse
import json
import os
import platform
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

# As docs/speed.md advises for a slice. XLA reads this when JAX first runs something.
os.environ.setdefault("PJRT_NPROC", "1")

import jax

from experiments.benchmark import batch, commands, library, report
from experiments.benchmark.cases import brain_slice, cases
from experiments.benchmark.features import feature_rows
from experiments.benchmark.files import file_rows
from experiments.benchmark.first_solve import first_solve_rows
from experiments.benchmark.known import KNOWN
from experiments.benchmark.race import missing_peers, race
from experiments.benchmark.steps import step_rows
from experiments.benchmark.tomography import tomography_rows
from experiments.figures.files import whole_file


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case")
    parser.add_argument("--data", type=Path, help="the folder of real scans; simulated without it")
    parser.add_argument("--search", action="store_true", help="find the best settings anew")
    parser.add_argument("--repeats", type=int, default=5, help="of each timing")
    parser.add_argument("--out", type=Path, default=Path("benchmark_results"))
    parser.add_argument(
        "--only", default="", help="redo the parts whose names hold this text, and keep the rest"
    )
    parser.add_argument(
        "--against", type=Path, help="another checkout of this project, for the part 'first solve'"
    )
    arguments = parser.parse_args()
    if arguments.against and not (arguments.against / "spdhg_jax").is_dir():
        parser.error(f"{arguments.against} has no spdhg_jax folder; name the top of a checkout")
    if arguments.data and not (arguments.data / "brain_poisson").is_dir():
        parser.error(f"{arguments.data} has no brain_poisson folder; leave out --data to simulate")
    quick, repeats, stored = arguments.quick, arguments.repeats, arguments.out / "benchmark.json"

    for name in missing_peers():
        print(f"{name} is not installed, and is left out.")
    results: dict[str, Any] = {"version": 1, "races": {}, "rows": {}}
    if arguments.only and stored.exists():
        results = json.loads(stored.read_text())
    results["machine"] = _machine()

    for case in cases(arguments.data, quick):
        if arguments.only in case.name:
            print(case.name, flush=True)
            known = {} if arguments.search else KNOWN.get(case.name, {})
            patience = 5 if quick else 20 if case.trajectory is not None and known else 90
            records = race(case, repeats, patience, not quick, known)
            results["races"][case.name] = {"goal": case.goal, "records": records}
            _write(results, arguments.out)
    brain = brain_slice(arguments.data, quick)[1]
    parts: dict[str, Callable[[], list]] = {
        "steps": lambda: step_rows(brain, repeats),
        "first solve": lambda: first_solve_rows(brain, repeats, arguments.against),
        "slice": lambda: commands.slice_rows(brain, repeats),
        "stack": lambda: commands.stack_rows(brain, repeats),
        "batch": lambda: batch.batch_rows(brain, repeats, 6)[:3],
        "gradient": lambda: library.gradient_rows(brain, repeats),
        "lasso": lambda: library.lasso_rows(repeats),
        "tomography": lambda: tomography_rows(repeats),
        "features": feature_rows,
        "files": lambda: file_rows(arguments.data, repeats),
    }
    for name, rows in parts.items():
        if arguments.only in name and not quick:
            print(name, flush=True)
            results["rows"][name] = rows()
            _write(results, arguments.out)
    print(f"\n{report.table(results)}")


def _write(results: dict[str, Any], folder: Path) -> None:
    texts = {"benchmark.json": json.dumps(results), "benchmark.md": report.table(results)}
    for name, text in texts.items():
        with whole_file(folder / name) as file:
            file.write(text.encode())
    if results["races"]:
        with whole_file(folder / "benchmark.png") as file:
            report.figure(results).savefig(file, format="png", dpi=110)


def _machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.split(":")[1].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(models, platform.machine())}, {os.cpu_count()} cores, on the "
        f"{jax.default_backend().upper()}; Python {platform.python_version()}, "
        f"JAX {version('jax')}."
    )


if __name__ == "__main__":
    main()
