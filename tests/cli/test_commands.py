import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from PIL import Image

import spdhg_jax as sj
from tests.support import distance, small_scan

RECON = "recon k.npy out.npy --maps maps.npy"
SAMPLES = Path(__file__).parent / "samples"


def test_recon_solves_the_model_and_prints_the_result_first(spdhg):
    status, out, err = spdhg(f"{RECON} --reg tv --lam 0.5 --scale 1 --tol 1e-4")
    assert (status, err.count("\n"), out.count("\n")) == (0, 1, 2) and out.startswith("out.npy: ")
    assert "unexplained" in err  # these data are not those of an image
    assert "converged" in out and f"on {jax.devices()[0].platform}" in out and "coil,y,x" in out
    problem = sj.mri.sense(*small_scan(), sj.TotalVariation(0.5))
    assert distance(np.load("out.npy"), sj.pdhg(problem, 4000).x) < 1e-3


def test_the_summary_shows_every_guess_and_no_other_note(spdhg):
    spokes = np.exp(1j * np.pi * np.arange(7)[:, None] / 7) * (np.arange(16) / 16 - 0.5)
    np.save("t.npy", spokes)
    np.savez("radial.npz", inferred=np.exp(-np.abs(8 * spokes)).astype("c8"))
    status, out, _ = spdhg("recon radial.npz:inferred out.npy --traj t.npy --reg l2 --epochs 1")
    assert status == 0 and max(map(len, out.splitlines())) <= 120
    flags = [guess.split()[-1] for guess in out.splitlines()[1:]]
    assert flags == ["(--axes)", "(--traj-units)", "(--shape)", "0)", "(--strength)", "(--tol)"]
    assert "(--density-cap 0)" in out


def test_stopping_short_writes_the_image_and_warns(spdhg):
    status, _, err = spdhg(f"{RECON} --epochs 3 --report r.json")
    report = json.loads(Path("r.json").read_text())
    assert (status, report["epochs"], report["converged"]) == (0, 3, False)
    assert "not converged" in err and np.load("out.npy").any()


@pytest.mark.parametrize(
    ("flags", "said", "unsaid"),
    [
        ("--epochs 1", "no estimate of the distance; raise --epochs", "inf"),
        ("--epochs 40 --tol 1e-5", "raise --epochs or --tol", "precision"),
        ("--epochs 40 --tol 1e-7", "single precision cannot reach", "--epochs"),
    ],
)
def test_not_converging_gets_the_remedy_that_can_work(spdhg, flags, said, unsaid):
    status, _, err = spdhg(f"{RECON} {flags}")
    assert status == 0 and said in err and unsaid not in err


def test_a_run_at_the_limit_of_precision_is_not_told_to_run_longer(spdhg, monkeypatch):
    monkeypatch.setattr(sj.Solution, "reason", "at the limit of precision")
    _, out, err = spdhg(f"{RECON} --epochs 12 --tol 1e-4")
    assert "at the limit of precision" in out
    assert "single precision" in err and "raise --tol" in err and "--epochs" not in err


def test_the_summary_counts_virtual_coils(spdhg):
    assert "from 2 coils as 1," in spdhg(f"{RECON} --virtual-coils 1 --epochs 1")[1]


def test_help_says_how_to_give_lam_and_tol(spdhg):
    words = " ".join(spdhg("recon --help")[1].split())
    assert "one for each, with commas" in words and "relative distance" in words


def test_a_report_repeats_its_run(spdhg):
    spdhg(f"{RECON} --seed 5 --axes coil,y,x --report r.json")
    report = json.loads(Path("r.json").read_text())
    assert spdhg(["recon", report["input"], "again.npy", *report["flags"]])[0] == 0
    np.testing.assert_array_equal(np.load("again.npy"), np.load("out.npy"))


def test_a_version_1_report_still_repeats_and_keeps_its_fields(spdhg):
    old = json.loads((SAMPLES / "report-1.json").read_text())
    assert spdhg(["recon", old["input"], "x.npy", *old["flags"], "--report=r.json"])[0] == 0
    new = json.loads(Path("r.json").read_text())
    assert new.keys() >= old.keys()
    assert all(new[name] == old[name] for name in ("lam", "scale", "reg", "converged"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("recon missing.npy out.npy", "no such file"),
        ("recon nan.npy out.npy --maps maps.npy", "NaN"),
        ("recon zero.npy out.npy --maps maps.npy", "zero"),
        ("recon k.npy out.npy --maps narrow.npy", "maps"),
        ("recon k.npy out.npy", "no calibration region"),
        ("recon k.npy out.jpg", "suffix"),
        ("recon k.npy nowhere/out.npy", "cannot write"),
        ("recon k.npy maps.npy --maps maps.npy", "also an input"),
        ("recon k.npy", "OUTPUT"),
        (f"{RECON} --save-maps out.npy", "both"),
        (f"{RECON} --checkpoint k.npy", "also an input"),
        (f"{RECON} --checkpoint narrow.npy", "not a checkpoint"),
        (f"{RECON} --lam -1", "--lam"),
        (f"{RECON} --lam nan", "--lam"),
        (f"{RECON} --lam much", "--lam"),
        (f"{RECON} --lam 1,2", "--lam"),
        (f"{RECON} --reg tvv", "--reg"),
        (f"{RECON} --scale 0", "--scale"),
        (f"{RECON} --scale 1e-36", "--scale"),
        (f"{RECON} --epochs -1", "--epochs"),
        (f"{RECON} --epochs 0 --save-maps saved.npy", "--save-maps"),
        (f"{RECON} --epochs 0 --report page.html", "FILE.json"),
        (f"{RECON} --seed -1", "--seed"),
        (f"{RECON} --map-sets 2", "(--map-sets) is 2, but maps (--maps) holds one set"),
        ("recon single.npy out.npy --map-sets 2", "the scan has one coil"),
        ("recon k.npy out.npy --map-sets 2 --virtual-coils 1", "leaves one coil"),
        (f"{RECON} --virtual-coils 3", "--virtual-coils"),
        ("recon \x1b[31m.npy out.npy", "\\x1b"),
        ("demo --out k.npy", "--out"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(spdhg, folder, line, words):
    kspace, maps = small_scan()
    for name, array in {
        "nan": kspace * np.nan,
        "zero": kspace * 0,
        "single": kspace[0],
        "narrow": maps[..., 1:],
    }.items():
        np.save(name, array)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    status, out, err = spdhg(line)
    assert (status, out) == (2, "")
    assert words in err and err[:-1].isprintable()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_no_stored_file_names_a_folder(spdhg):
    (folder := Path("DOE_JANE")).mkdir()
    for name in ("k.npy", "maps.npy"):
        Path(name).rename(folder / name)
    for report in ("r.json", "r.html"):
        files = f"--maps {folder}/maps.npy --checkpoint {folder}/state --report {report}"
        assert spdhg(f"recon {folder}/k.npy {folder}/out.npy {files}")[0] == 0
    for path in ("r.json", "r.html", folder / "state", folder / "out.npy"):
        assert b"DOE" not in Path(path).read_bytes()
    report, sample = (
        json.loads(p.read_text()) for p in (Path("r.json"), SAMPLES / "report-2.json")
    )
    assert report["input"] == "k.npy" and report["version"] == 2 and report.keys() >= sample.keys()


def test_help_and_info_do_not_import_jax(folder):
    code = (
        "import sys; from spdhg_jax.cli import main\n"
        "assert main(['--help']) == main(['recon', '--help']) == main(['info', 'k.npy']) == 0\n"
        "assert 'jax' not in sys.modules"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    assert "acceleration" in subprocess.check_output(
        [sys.executable, "-c", code], env=environment, text=True
    )


def test_the_demo_saves_its_picture(spdhg):
    status, out, _ = spdhg("demo --out new")
    assert status == 0 and float(out.split("error ")[1].split("%")[0]) < 6
    assert np.asarray(Image.open("new/spdhg_demo.png").convert("L")).std() > 50


@pytest.mark.slow
def test_the_dynamic_demo_saves_a_picture_and_a_film(spdhg):
    status, out, _ = spdhg("demo --dynamic --out new")
    apart, together = map(float, re.findall(r"([\d.]+)%", out))
    assert status == 0 and together < apart / 2
    assert np.asarray(Image.open("new/spdhg_demo_dynamic.png").convert("L")).std() > 50
    with Image.open("new/spdhg_demo_dynamic.gif") as film:
        assert film.n_frames == 20


@pytest.mark.parametrize(
    ("slices", "given", "expected"), [(1, "", "cpu"), (2, "", ""), (1, "cpu,cuda", "cpu,cuda")]
)
def test_a_single_slice_does_not_wait_for_an_accelerator(
    launch, starting_with, slices, given, expected
):
    show_platforms = """
import jax
from spdhg_jax.cli import recon
recon.run_recon = lambda *_: print(jax.config.jax_platforms or "")
"""
    np.save("stack.npy", np.stack([np.load("k.npy")] * slices))
    env = starting_with(show_platforms, JAX_PLATFORMS=given)
    out, _ = launch("recon stack.npy x.npy --axes slice,coil,y,x", env).communicate()
    assert out == f"{expected}\n"
