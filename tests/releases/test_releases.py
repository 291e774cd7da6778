"""What was written against a release, or stored by one, still works.

Each folder here is named after a release's commit. That commit made its files, which never change:

- `surface.json`, for the latest release alone: each public call's arguments (`*` marks
  keyword-only), each type's members, and each command's arguments and flags.
- `manual/`, likewise: the programs of its manual.
- `runs.json`: commands that stopped at `epochs`. Each left a checkpoint and a report.
  `NAME-minimiser.npy` is the release's image at the end, and for the latest release
  `NAME-next.npy` is the one an epoch after the checkpoint.
- `stamps.json`: see `test_stamps.py`.
- `scanner/`: runs on files that are read differently now. They stopped at epoch 5, with no flags.

No small scan is known on which the later releases fall back. Their run "fallen" had `fell_back`
set in the checkpoint of epoch 5, and the release went on from there.
"""

import dataclasses
import functools
import inspect
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import commands
from tests.support import code_blocks, distance, run_commands, run_python_blocks

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/runs.json"))
LATEST = Path(__file__).parent / "9b3693e"
RUNS = [
    pytest.param(release, name, run, id=f"{release.name}-{name}")
    for release in RELEASES
    for name, run in json.loads((release / "runs.json").read_text()).items()
]
PAGES = sorted(LATEST.glob("manual/*.txt"))
# These repeat a format that other runs of their release cover.
SAME_FORMAT = [
    "1e1d853-wavelet",
    "1e1d853-sum",
    "1e1d853-fallen",
    "a591856-tgv",
    "a591856-wavelet",
    "a591856-coils",
    "a591856-fallen",
    "a591856-volume",
]
SETTLE = ["--tol=1e-4", "--epochs=9000"]
# The entries of a report that depend on how far the run went, or on what ran it.
OF_THE_RUN = {
    *("converged", "reason", "epochs", "distance", "primal_residual", "dual_residual", "gap"),
    *("fell_back", "seconds", "device", "software", "notes", "warnings", "misfit"),
    *("tol", "max_epochs", "flags", "version"),
}


def surface(part):
    table = json.loads((LATEST / "surface.json").read_text())[part]
    return [(name, words.split()) for name, words in table.items()]


def public(name):
    return functools.reduce(getattr, name.split("."), sj)


def spelled(parameter):
    word = "*" * (parameter.kind == parameter.KEYWORD_ONLY) + parameter.name
    if parameter.default is parameter.empty:
        return word
    is_object = callable(parameter.default) or parameter.default is dataclasses.MISSING
    return f"{word}={'...' if is_object else repr(parameter.default).replace(' ', '')}"


@pytest.mark.quick
def test_the_version_is_later_than_any_releases_and_is_the_one_to_cite(spdhg):
    def numbers(version):
        return [int(number) for number in version.split(".")[:3]]

    for release in RELEASES:
        released = json.loads((release / "slice-report.json").read_text())["software"]["spdhg_jax"]
        assert numbers(sj.__version__) > numbers(released), release.name
    assert spdhg("--version")[1].split()[-1] == sj.__version__
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text()
    assert re.findall(r"^version: (.*)", citation, re.MULTILINE) == [sj.__version__]


@pytest.mark.quick
def test_every_call_takes_its_arguments_in_their_order():
    for name, released in surface("calls"):
        parameters = inspect.signature(public(name)).parameters.values()
        now = [spelled(parameter) for parameter in parameters if parameter.name != "self"]
        by_place = [word for word in released if not word.startswith("*")]
        assert now[: len(by_place)] == by_place, name
        # The changelog has this one, whose default now reads the domain from the data.
        released = [word.replace("*domain='kspace'", "*domain=None") for word in released]
        assert set(released) <= set(now), name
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
        now |= {flag: p for p in now.values() for flag in p.secondary_opts}
        for flag, _, choices in (word.partition("=") for word in released):
            assert flag in now, (name, flag)
            assert not choices or set(choices.split("|")) <= set(now[flag].type.choices)
        arguments = [word for word in released if not word.startswith("--")]
        assert [flag for flag in now if not flag.startswith("-")] == arguments


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.slow  # tests/test_docs.py runs today's pages
def test_the_manuals_programs_run(page, request, spdhg, quick_compilation):
    if any(name in page.read_text() for name in ("scan.h5", "kspace.npy")):
        request.getfixturevalue("example_files")
    if "scans/" in page.read_text():
        Path("scans").mkdir()
        for name in ("knee.h5", "head.h5"):
            shutil.copy("scan.h5", Path("scans", name))

    def as_in_a_shell(words):
        return spdhg([str(w) for word in words for w in expanded(word)])

    assert run_python_blocks(page) + run_commands(page, as_in_a_shell)


def expanded(word):
    return sorted(Path().glob(word)) if "*" in word else [word]


@pytest.mark.slow
def test_the_manuals_commands_for_frames_run(spdhg, save_cfl, program):
    release = Path(__file__).parent / "a591856"
    generator = program("ismrmrd_generate_cartesian_shepp_logan")
    cine = ["-m", "16", "-c", "3", "-r", "2", "-a", "2", "-w", "8", "-o", "cine.h5"]
    subprocess.run([generator, *cine], check=True, capture_output=True)
    frames, basis = np.load(release / "frames.npy"), np.load(release / "subspace.npy")
    np.save("cine.npy", frames)
    save_cfl(Path("echoes"), frames.transpose(2, 3, 1, 0)[:, :, None, :, None])
    save_cfl(Path("basis"), basis.reshape(1, 1, 1, 1, 1, *basis.shape))
    spokes = np.outer(np.arange(-6, 6), np.exp(1.94j * np.arange(39)))
    save_cfl(Path("spokes"), np.stack([spokes.real, spokes.imag, 0 * spokes.real]))
    blob = np.exp(-(np.abs(spokes) ** 2) / 8)
    save_cfl(Path("golden"), np.stack([blob, blob * np.exp(0.2j * spokes.real)], -1)[None])

    (block,) = code_blocks(LATEST / "manual/frames.txt", "bash")
    # tests/cli runs the demo, which is slow.
    lines = [line.split()[1:] for line in block.splitlines() if line.startswith("spdhg recon")]
    assert [spdhg(words)[0] for words in lines] == [0] * 4
    assert all(Path(output).stat().st_size for _, _, output, *_ in lines)


@pytest.mark.parametrize(("release", "name", "run"), RUNS)
@pytest.mark.slow_for(*SAME_FORMAT)
def test_a_checkpoint_opens_whole_and_goes_on_to_todays_minimiser(release, name, run, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    path, epochs = Path(f"{name}-checkpoint.npz"), run["epochs"]
    stored, fresh = dict(np.load(path)), f"recon {run['input']} out.npy {run['flags']}"
    line = f"{fresh} --checkpoint {path}"
    status, out, _ = spdhg(f"{line} --epochs {epochs + 1}")
    assert status == 0 and f"epoch {epochs + 1} (resumed at {epochs})" in out
    if release == LATEST:
        # From the stored x alone, without its dual variables, this epoch would end 1e-3 away.
        # Estimated maps are not stored, and reach further than they did in that release.
        # Total variation's inner step is longer too, which shows most across frames.
        limit = 1e-2 if name in ("slice", "radial", "frames") else 2e-4
        expected = np.load(f"{name}-next.npy")
        assert distance(np.load("out.npy") * (expected != 0), expected) < limit
    else:
        (original,) = Path().glob(f"{path}.version-*")
        np.testing.assert_equal(dict(np.load(original)), stored)

    status, out, _ = spdhg([*line.split(), *SETTLE])
    assert status == 0 and "resumed at" in out
    resumed = np.load("out.npy")
    spdhg([*fresh.split(), *SETTLE, *["--plain"] * ("--lam" in fresh)])
    assert distance(resumed, np.load("out.npy")) < 1e-3


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_a_checkpoint_gives_its_stored_image_and_its_iterate(release, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    stored = dict(np.load("slice-checkpoint.npz"))
    line = "recon slice.npy out.npy --checkpoint slice-checkpoint.npz --epochs"
    spdhg(f"{line} {stored['slice/epochs']}")
    np.testing.assert_array_equal(np.load("out.npy"), stored["slice/image"])

    image = stored.pop("slice/image")
    np.savez("slice-checkpoint.npz", **stored)
    spdhg(f"{line} {stored['slice/epochs']}")
    found = np.load("out.npy")
    assert distance(found * np.vdot(found, image) / np.vdot(found, found), image) < 0.02


def test_an_old_checkpoints_image_of_another_scan_is_never_written(spdhg):
    shutil.copytree(LATEST, ".", dirs_exist_ok=True)
    np.save("slice.npy", np.load("slice.npy") * (-1.0) ** np.arange(20)[:, None])  # shifts the head
    out = spdhg("recon slice.npy out.npy --checkpoint slice-checkpoint.npz --epochs 5")[1]
    spdhg("recon slice.npy fresh.npy")
    assert "resumed" not in out and distance(np.load("out.npy"), np.load("fresh.npy")) < 0.1


@pytest.mark.parametrize("release", ["1e1d853", "a591856"])
@pytest.mark.parametrize("scan", ["fastmri_odd_matrix.h5", "twix_noise.dat"])
def test_a_checkpoint_goes_on_though_its_scan_is_now_read_differently(release, scan, spdhg):
    shutil.copytree(LATEST.with_name(release) / "scanner", ".", dirs_exist_ok=True)
    checkpoint = f"{Path(scan).stem}-checkpoint.npz"
    status, out, _ = spdhg(f"recon {scan} out.npy --checkpoint {checkpoint} --tol 1e-4")
    assert status == 0 and "converged" in out and "(resumed at 5)" in out
    spdhg(f"recon {scan} fresh.npy --tol 1e-4")
    assert distance(np.load("out.npy"), np.load("fresh.npy")) < 1e-3


@pytest.mark.parametrize(("release", "name", "run"), RUNS)
@pytest.mark.slow_for(*SAME_FORMAT)
def test_a_reports_flags_solve_the_model_that_it_did(release, name, run, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    old = json.loads(Path(f"{name}-report.json").read_text())
    flags = [*old["flags"], "--plain", *SETTLE, "--report=r.json"]
    assert spdhg(["recon", old["input"], "new.npy", *flags])[0] == 0
    new = json.loads(Path("r.json").read_text())
    assert new.keys() >= old.keys()
    model = old.keys() - OF_THE_RUN
    assert {key: new[key] for key in model} == {key: old[key] for key in model}
    # A figure that is not finite is null.
    retyped = [key for key in old if type(new[key]) is not type(old[key])]
    assert [key for key in retyped if None not in (old[key], new[key])] == []
    image, expected, limit = np.load("new.npy"), np.load(f"{name}-minimiser.npy"), 1e-3
    if not any(flag.startswith("--maps") for flag in old["flags"]):
        # Those releases left the sign of estimated maps to LAPACK, and cropped them more tightly.
        image *= np.sign(np.vdot(image, expected).real) * (expected != 0)
        limit = 0.01
    assert distance(image, expected) < limit


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda release: release.name)
def test_the_command_says_that_a_run_fell_back(release, spdhg):
    shutil.copytree(release, ".", dirs_exist_ok=True)
    run = json.loads(Path("runs.json").read_text())["fallen"]
    flags = f"{run['flags']} --epochs {run['epochs']} --checkpoint fallen-checkpoint.npz"
    assert "fell back" in spdhg(f"recon {run['input']} out.npy {flags} --report r.json")[1]
    report = json.loads(Path("r.json").read_text())
    assert report["fell_back"] and report["primal_residual"] > 0 and report["dual_residual"] > 0
