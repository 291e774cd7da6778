"""One case, with every contender that can solve it."""

import functools
import importlib.util
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmark import measure
from experiments.benchmark.bart import Bart, PlainBart
from experiments.benchmark.cases import Case
from experiments.benchmark.contender import Contender, Tuning
from experiments.benchmark.ours import ConjugateGradients, Pdhg, Solve
from experiments.benchmark.python_peers import Odl, SigPy

CONTENDERS = {
    kind.name: kind for kind in (Solve, Pdhg, ConjugateGradients, Bart, SigPy, Odl, PlainBart)
}


def missing_peers() -> list[str]:
    found = {
        Bart.name: shutil.which("bart"),
        PlainBart.name: shutil.which("bart"),
        SigPy.name: importlib.util.find_spec("sigpy"),
        Odl.name: importlib.util.find_spec("odl"),
    }
    return [name for name, place in found.items() if place is None]


def race(
    case: Case, repeats: int, patience: float, with_memory: bool, known: dict[str, Tuning]
) -> list[dict[str, Any]]:
    """One record a contender. Those that never reach the goal have no seconds."""
    kinds: list[type[Contender]] = [Solve, *[Pdhg] * (case.pilot is None)]
    kinds += [*[ConjugateGradients] * (case.reg == "l2"), Bart]
    if case.all_peers:
        kinds += [SigPy, Odl, *[PlainBart] * (case.reg == "tv")]
    contenders = {
        kind.name: kind(case, known.get(kind.name))
        for kind in kinds
        if kind.name not in missing_peers()
    }
    records, runs = {}, {}
    for name, contender in contenders.items():
        entry = contender.tune(patience)
        print(f"  {name}: {entry.setting if entry else 'did not reach the goal'}", flush=True)
        records[name] = {"name": name, "patience": patience}
        if entry is not None:
            runs[name] = functools.partial(contender.seconds, **entry.setting)
            if not isinstance(contender, Bart):
                runs[name]()  # to compile
            memory = _peak(contender, entry.setting) if with_memory else float("nan")
            records[name] |= {"setting": entry.setting, "curve": entry.curve, "megabytes": memory}
    for name, seconds in measure.interleaved(runs, repeats).items():
        records[name]["seconds"] = seconds
    return list(records.values())


def _peak(contender: Contender, setting: Tuning) -> float:
    """The peak memory of a process that does this run and nothing else."""
    if isinstance(contender, Bart):
        return measure.peak_megabytes(
            ["bart", *contender.arguments(**setting)], cwd=contender.folder
        )
    case = contender.case
    with tempfile.TemporaryDirectory() as folder:
        arrays: dict = {"kspace": case.kspace, "maps": case.maps, "trajectory": case.trajectory}
        np.savez(Path(folder, "case.npz"), **{n: a for n, a in arrays.items() if a is not None})
        task = json.dumps([folder, case.reg, case.lam, contender.name, setting])
        return measure.peak_megabytes([sys.executable, "-m", __name__, task])


if __name__ == "__main__":
    folder, reg, lam, name, setting = json.loads(sys.argv[1])
    stored = dict(np.load(Path(folder, "case.npz")))
    CONTENDERS[name](Case("", reg=reg, lam=lam, **stored)).seconds(**setting)
