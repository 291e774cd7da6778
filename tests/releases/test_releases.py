"""What was written against a release, or stored by one, still works.

Each folder here is named after a release's commit. That commit made its files, which never change:

- `surface.json`: each public call's arguments (`*` marks keyword-only), each type's members, and
  each command's arguments and flags.
- `manual/`: the programs of its manual.
- `runs.json`: commands that stopped at `epochs`. Each left a checkpoint and a report.
  `NAME-next.npy` is the release's image one epoch later, and `NAME-minimiser.npy` at the end.
"""

import dataclasses
import functools
import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import commands
from tests.support import distance, run_commands, run_python_blocks

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
RUNS = [
    pytest.param(release, name, run, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, run in json.loads((release / "runs.json").read_text()).items()
]
PAGES = [page for release in RELEASES for page in sorted(release.glob("manual/*.txt"))]
# These defaults are now read from the scan. The old values still mean what they did.
NOW_CHOSEN = {
    ("reconstruct", "*reg='tv'"): "*reg=None",
    ("reconstruct", "*map_sets=1"): "*map_sets=None",
}


def surface(part):
    tables = (json.loads((release / "surface.json").read_text())[part] for release in RELEASES)
    return [(name, words.split()) for table in tables for name, words in table.items()]


def public(name):
    return functools.reduce(getattr, name.split("."), sj)


def spelled(parameter):
    word = "*" * (parameter.kind == parameter.KEYWORD_ONLY) + parameter.name
    if parameter.default is parameter.empty:
        return word
    is_object = callable(parameter.default) or parameter.default is dataclasses.MISSING
    return f"{word}={'...' if is_object else repr(parameter.default).replace(' ', '')}"


@pytest.mark.quick
def test_every_call_takes_its_arguments_in_their_order():
    for name, released in surface("calls"):
        parameters = inspect.signature(public(name)).parameters.values()
        now = [spelled(parameter) for parameter in parameters if parameter.name != "self"]
        by_place = [word for word in released if not word.startswith("*")]
        assert now[: len(by_place)] == by_place, name
        assert {NOW_CHOSEN.get((name, word), word) for word in released} <= set(now), name
        assert all("=" in word for word in set(now) - set(released)), name


@pytest.mark.quick
def test_every_type_keeps_its_members():
    for name, members in surface("members"):
        now = {*dir(public(name)), *getattr(public(name), "__dataclass_fields__", ())}
        assert set(members) <= now, name


@pytest.mark.quick
def test_every_command_keeps_its_arguments_flags_and_choices():
    for name, released in surface("commands"):
        now = {flag: p for p in commands.spdhg.commands[name].params for flag in p.opts}
        for flag, _, choices in (word.partition("=") for word in released):
            assert flag in now, (name, flag)
            assert not choices or set(choices.split("|")) <= set(now[flag].type.choices)
        arguments = [word for word in released if not word.startswith("--")]
        assert [flag for flag in now if not flag.startswith("-")] == arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_the_manuals_programs_run(page, request, spdhg, quick_compilation):
    if any(name in page.read_text() for name in ("scan.h5", "kspace.npy")):
        request.getfixturevalue("example_files")
    assert run_python_blocks(page) + run_commands(page, spdhg)


@pytest.mark.parametrize(("release", "name", "run"), RUNS)
def test_a_checkpoint_is_resumed_from_and_not_started_again(release, name, run, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    line = f"recon {run['input']} out.npy {run['flags']} --checkpoint {name}-checkpoint.npz"
    status, out, _ = spdhg(f"{line} --epochs {run['epochs'] + 1}")
    assert status == 0 and f"epoch {run['epochs'] + 1} (resumed at {run['epochs']})" in out
    # From the stored x alone, without its dual variables, this epoch would end 1e-3 or more away.
    assert distance(np.load("out.npy"), np.load(f"{name}-next.npy")) < 1e-4


@pytest.mark.parametrize(("release", "name", "run"), RUNS)
def test_a_reports_flags_solve_the_model_that_it_did(release, name, run, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    old = json.loads(Path(f"{name}-report.json").read_text())
    settle = ["--tol=1e-4", "--epochs=9000"]
    assert (
        spdhg(["recon", old["input"], "new.npy", *old["flags"], *settle, "--report=r.json"])[0] == 0
    )
    new = json.loads(Path("r.json").read_text())
    assert new.keys() >= old.keys()
    assert all(new[key] == old[key] for key in ("reg", "lam", "scale", "map_sets"))
    assert distance(np.load("new.npy"), np.load(f"{name}-minimiser.npy")) < 1e-3


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_the_command_says_that_a_run_fell_back(release, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    run = json.loads(Path("runs.json").read_text())["fallen"]
    flags = f"{run['flags']} --epochs {run['epochs']} --checkpoint fallen-checkpoint.npz"
    assert "fell back" in spdhg(f"recon {run['input']} out.npy {flags} --report r.json")[1]
    report = json.loads(Path("r.json").read_text())
    assert report["fell_back"] and report["primal_residual"] > 0 and report["dual_residual"] > 0
