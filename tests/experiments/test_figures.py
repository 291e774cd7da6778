"""The figures' command, its cache, and the checks that its numbers rest on."""

import dataclasses
import json
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import spdhg_jax as sj
from experiments.figures import cache, claims, reference
from experiments.figures.__main__ import main
from experiments.figures.contest import best_gamma
from experiments.figures.files import whole_file
from experiments.figures.methods import PDHG, Method
from experiments.figures.protocol import Protocol
from experiments.figures.recipes import FIGURES, make_figures
from experiments.figures.runner import Runner
from experiments.figures.runs import run
from experiments.figures.setup import FULL, QUICK, Case, make_problem
from experiments.scans import distance

ROOT = Path(__file__).parents[2]


def command(folder, *arguments):
    options = ["--quick", "--out", folder / "out", "--cache", folder / "cache", *arguments]
    done = subprocess.run(
        [sys.executable, "-m", "experiments.figures", *options],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "%|" not in done.stderr, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    command(folder)
    return folder


@pytest.fixture
def protocol(folder, float64):
    """The quick set-up with one number of coils."""
    with closing(Runner(folder / "cache")) as runner:
        yield Protocol(dataclasses.replace(QUICK, coils=(4,)), runner)


def results(folder, name):
    return json.loads((folder / "out" / f"{name}.json").read_text("utf-8"))["results"]


def test_the_quick_command_writes_the_papers_figures_in_three_formats(folder):
    names = ("figure1", "figure2", "figure3")
    expected = {f"{name}.{suffix}" for name in names for suffix in ("png", "pdf", "json")}
    assert {path.name for path in (folder / "out").iterdir()} == expected
    for name in names:
        with Image.open(folder / "out" / f"{name}.png") as image:
            assert np.asarray(image.convert("L")).std() > 10


def test_one_figure_alone_computes_only_what_is_missing(folder, tmp_path):
    next((folder / "cache").glob("run-*")).unlink()
    assert "with 1 new runs" in command(folder, "figure3", "--out", tmp_path)
    [picture] = tmp_path.glob("*.png")
    assert picture.read_bytes() == (folder / "out" / "figure3.png").read_bytes()


def test_the_panels_are_in_the_papers_order_and_approach_their_targets(folder):
    for name in "figure1", "figure2":
        panels = results(folder, name)
        runs = [(4, QUICK.short_epochs), (8, QUICK.short_epochs), (8, QUICK.long_epochs)]
        titles = [f"{m}, {n} coils, {k} epochs" for n, k in runs for m in ("SPDHG", "PDHG")]
        assert [title[4:].split(", γ")[0] for title in panels][2:] == titles
        truth, target, _, _, *early, late, later = (panel["distance"] for panel in panels.values())
        assert target == 0 < late < early[0] and later < early[1] and late < truth


def test_no_curve_goes_below_its_floor(folder):
    cut = 0
    for case in results(folder, "figure3").values():
        for curve in case["SPDHG"]["median"], case["SPDHG"]["lowest"], case["PDHG"]["median"]:
            assert curve[0] == 1
            assert min(value for value in curve if value is not None) >= case["target"]["floor"]
            cut += curve.count(None)
    assert cut > 0


@pytest.mark.slow
def test_a_scan_from_a_file_takes_the_place_of_the_simulation(folder, tmp_path, float64):
    """Saved in other units and between two empty slices, the simulation gives its own curves."""
    _, maps, _, kspace = dataclasses.replace(QUICK.case, coils=4).scan()
    np.save(tmp_path / "k.npy", 1e3 * np.stack([0 * kspace, kspace, 0 * kspace]))
    np.save(tmp_path / "maps.npy", 5 * maps)
    files = ("--scan", tmp_path / "k.npy", "--maps", tmp_path / "maps.npy")
    command(tmp_path, *files, "--axes", "slice,coil,y,x")
    own, simulated = results(tmp_path, "figure3"), results(folder, "figure3")
    assert own.keys() == {"L2, 4 coils", "TV, 4 coils"}
    for method in "SPDHG", "PDHG":  # only with L2 is Φ_r the same in any units
        curves = (numbers["L2, 4 coils"][method]["median"][:20] for numbers in (own, simulated))
        np.testing.assert_allclose(*curves, rtol=2e-3)


def test_the_gamma_figure_agrees_with_the_choice_in_figure_3(folder, protocol):
    numbers, chosen = FIGURES["gamma"].make(protocol).numbers, results(folder, "figure3")
    for method in "SPDHG", "PDHG":
        curve = dict(zip(numbers["gammas"], numbers["TV, 4 coils"][method]["curve"], strict=True))
        assert min(QUICK.gammas, key=curve.get) == chosen["TV, 4 coils"][method]["gamma"]


def test_the_check_of_the_prox_notices_too_few_inner_steps(protocol):
    # The quick set-up has one inner step and a strong regulariser, which is not accurate.
    changes = FIGURES["inner_steps"].make(protocol).numbers.values()
    assert max(change["largest_relative_change"] for change in changes) > 0.1


def test_the_gain_grows_as_the_coils_become_alike(protocol):
    apart, alike = FIGURES["gain"].make(protocol).numbers["cases"].values()
    assert 1 < apart["predicted"] < alike["predicted"] < 2
    assert apart["gain_in_epochs"] < alike["gain_in_epochs"] < 2


def test_the_baselines_reach_the_same_minimum(protocol):
    case = FIGURES["baselines"].make(protocol).numbers["L2, 4 coils"]
    assert None not in case["L-BFGS"]["epochs_to_levels"]
    assert np.nanmin(case["Adam"]["curve"]) < 1e-4


def test_sample_paths_converge_and_not_to_one_solution(protocol):
    one, many = FIGURES["sample_paths"].make(protocol).numbers.values()
    assert one["largest_final_distance"] < 0.1
    assert many["largest_excess_over_a_bound"] < 1e-9
    assert many["largest_move_in_second_half"] < 1e-9
    assert many["largest_distance_between_limits"] > 0.1


@pytest.mark.parametrize("regulariser", ["L2", "TV"])
def test_the_floor_covers_the_true_error_of_a_poor_target(protocol, regulariser):
    case = QUICK.cases(regulariser)[0]
    hasty = dataclasses.replace(QUICK, target_epochs=QUICK.short_epochs)
    good = protocol.target(case)
    with pytest.warns(UserWarning, match="target of 4 coils did not converge in 25 epochs"):
        poor = Protocol(hasty, protocol.runner).target(case)
    assert good.floor < 1e-8
    assert 10 * good.floor < good.relative(poor.objective) < poor.floor / 10


def test_conjugate_gradients_agree_with_the_target(protocol):
    case = QUICK.cases("L2")[0]
    assert distance(reference.conjugate_gradients(case)["x"], protocol.target(case).x) < 1e-9


@pytest.mark.usefixtures("protocol")
def test_a_run_in_stages_is_the_papers_algorithm_with_its_step_rule():
    case, gamma = Case(shape=(8, 6), coils=2, centre=2, weight=0.1), 0.3
    problem = make_problem(case)
    basis = np.eye(48, dtype=complex).reshape(48, 8, 6)
    A = np.vstack([np.array([A(e).ravel() for e in basis]).T for A, _ in problem.blocks[0]])
    b = np.ravel(problem.blocks[0].f.data)
    sigma, tau = gamma / np.linalg.norm(A, 2), 0.99 / (gamma * np.linalg.norm(A, 2))
    x, y, y_bar = np.zeros(48), 0 * b, 0 * b
    for _ in range(6):
        x = (x - tau * A.conj().T @ y_bar) / (1 + 2 * tau * case.weight)
        y, before = (y + sigma * (A @ x - b)) / (1 + sigma / 2), y
        y_bar = 2 * y - before
    staged = run(case, PDHG, gamma, 0, 6, 2)
    assert distance(staged["x"].ravel(), x) < 1e-3
    assert staged["objectives"][6] == pytest.approx(float(sj.objective(problem, staged["x"])))


@pytest.mark.parametrize("deeper, other", [(-9.375, 1.0), (1.625, -10.0)])
def test_the_search_for_gamma_finds_the_deeper_valley_between_octaves(deeper, other):
    def epochs(gamma, limit):
        power = np.log2(gamma)
        count = min(100 * 2 ** abs(power - deeper), 110 * 2 ** abs(power - other))
        return count if count <= limit else np.inf

    assert best_gamma(epochs, 3000, per_octave=8) == 2**deeper


def test_a_changed_case_is_never_served_from_the_cache(tmp_path):
    def describe(case):
        return {"text": repr(case)}

    def computed(cases, redo=()):
        with closing(Runner(tmp_path, redo)) as runner:
            texts = [runner.start(describe, case, cost=1).result()["text"] for case in cases]
        assert texts == list(map(repr, cases))
        return runner.computed

    others = {"shape": (9, 9), "map_kind": "normalised", "mask": "lines", "regulariser": "TV"}
    base = Case((8, 8), map_kind="unnormalised", mask="random", centre=2)
    changes = [{name: others.get(name) or 2 * value or 1} for name, value in vars(base).items()]
    cases = [dataclasses.replace(base, **change) for change in [{}, *changes]]
    assert computed(2 * cases) == len(cases)
    assert computed(cases) == 0
    assert computed([base], redo=("describe",)) == 1


@pytest.mark.parametrize(
    "edited, is_stale",
    [
        ("spdhg_jax/solvers/step.py", True),
        ("spdhg_jax/mri/simulation.py", True),
        ("experiments/figures/runs.py", True),
        ("experiments/figures/setup.py", True),
        ("experiments/figures/figure3.py", False),
    ],
)
def test_an_edit_of_the_code_behind_a_run_changes_its_key(edited, is_stale, monkeypatch):
    before, read = cache.path_of(ROOT, run), cache._text
    monkeypatch.setattr(cache, "code_digest", cache.code_digest.__wrapped__)
    monkeypatch.setattr(cache, "_text", lambda file: read(file) + "#" * file.match(edited))
    assert (cache.path_of(ROOT, run) != before) == is_stale


def test_runs_go_side_by_side_and_wait_for_those_that_they_need(tmp_path, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    both = threading.Barrier(2)

    def meet(number):
        both.wait(timeout=60)
        return {"number": number}

    with closing(Runner(tmp_path)) as runner:
        two, three = (runner.start(meet, number, cost=1) for number in (2, 3))
        assert runner.then(lambda a, b: a["number"] * b["number"], two, three).result() == 6


def test_flags_choose_the_setup_and_the_json_records_it(tmp_path):
    flags = "--size 22x18 --coils 3 --lam 1e-3 --mask random --map-kind unnormalised --seeds 4"
    command(tmp_path, "figure1", *flags.split(), "--gammas", "0.5", "--epochs", "5,10,400")
    setup = json.loads((tmp_path / "out" / "figure1.json").read_text("utf-8"))["setup"]
    chosen = {"shape": [22, 18], "weight": 1e-3, "mask": "random", "map_kind": "unnormalised"}
    assert chosen.items() <= setup["case"].items()
    assert (setup["coils"], setup["seeds"], setup["gammas"]) == ([3], [4], [0.5])
    assert "(h) PDHG, 3 coils, 10 epochs, γ = 0.5" in results(tmp_path, "figure1")


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("--size 44", "224x192"),
        ("--size 2x2", "--size"),
        ("--coils 4,4", "distinct"),
        ("--coils 0", "coils"),
        ("--lam 0", "--lam"),
        ("--lam nan", "--lam"),
        ("--noise -1", "noise"),
        ("--mask spiral", "lines or random"),
        ("--radius 1", "radius"),
        ("--centre 999", "--centre"),
        ("--gammas 1,inf", "gammas"),
        ("--seeds -1", "seeds"),
        ("--epochs 30,100,1000", "multiple"),
        ("--maps maps.npy", "--scan"),
        ("figure4", "figure4"),
    ],
)
def test_a_bad_value_gets_one_line(flags, cause, tmp_path, capsys):
    assert main([*flags.split(), "--out", str(tmp_path / "out")]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert cause in line and not (tmp_path / "out").exists()


def test_other_settings_replace_the_committed_figures_only_when_told(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.figures.recipes.COMMITTED", committed := tmp_path / "kept")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(sj.InputError, match="--overwrite"):
        make_figures(["figure3"], QUICK, "kept/../kept")
    assert make_figures([], QUICK)[0] == Path("build/figures") and not committed.exists()
    make_figures(["errors"], QUICK, cache=folder / "cache", overwrite=True)
    assert (committed / "errors.png").exists()


def test_the_sweep_measures_what_the_figures_show(folder, protocol):
    both = dataclasses.replace(protocol, setup=dataclasses.replace(QUICK, seeds=QUICK.seeds[:1]))
    found = claims.measure(both)
    for name, regulariser in ("figure1", "L2"), ("figure2", "TV"):
        *_, e, f, _, _ = (panel["distance"] for panel in results(folder, name).values())
        assert found.lead[f"{regulariser}, 8 coils"] == pytest.approx(f / e, rel=1e-2)
    assert found.late_difference < found.early_difference
    errors = [
        results(folder, "figure3")[name]["target"]["distance_to_truth"] for name in found.lead
    ]
    assert found.target_error == pytest.approx(max(errors[1::2]), rel=1e-3)


def test_the_fit_to_the_papers_pictures_does_not_ask_who_wins():
    leads = ({"L2, 8 coils": lead, "TV, 8 coils": lead} for lead in (3.0, 0.3))
    won, lost = (
        claims.Measurements(lead, lead["L2, 8 coils"], 0.05, 0.001, 1.2, 0.9, 0.1, 0)
        for lead in leads
    )
    assert won.fit == lost.fit == (4, 0.9)
    assert list(won.claims.values()) == [True, True, True, False, True]
    assert list(lost.claims.values()) == [False, False, True, False, False]


def test_methods_that_have_both_converged_tie(protocol):
    easy = dataclasses.replace(QUICK.case, acceleration=1)
    setup = dataclasses.replace(
        QUICK, case=easy, coils=(4,), seeds=(1,), short_epochs=150, long_epochs=300
    )
    assert claims._lead(Protocol(setup, protocol.runner), setup.cases("L2")[0]) == claims.TIE
    leads = {"L2, 8 coils": claims.TIE, "TV, 4 coils": claims.TIE, "TV, 8 coils": 2.0}
    found = claims.Measurements(leads, *[1.0] * 7).claims
    assert (found["L2: SPDHG is nearer"], found["TV: SPDHG is nearer"]) == (None, True)


def test_a_third_method_joins_figure_3_and_the_search_for_gamma(folder, tmp_path):
    """With the paper's rule and draws it repeats SPDHG's curve, though on one seed of its own."""
    own = Method("Mine", "uniform", sj.rules.Constant, seeds=(2,))
    setup = dataclasses.replace(QUICK, coils=(4,))
    make_figures(
        ["figure3", "gamma"], setup, tmp_path / "out", cache=folder / "cache", methods=[own]
    )
    case = results(tmp_path, "figure3")["TV, 4 coils"]
    assert case["SPDHG"] == results(folder, "figure3")["TV, 4 coils"]["SPDHG"]
    assert "lowest" not in case["Mine"] and case["Mine"]["median"] != case["SPDHG"]["median"]
    searched = results(tmp_path, "gamma")["TV, 4 coils"]
    np.testing.assert_allclose(searched["Mine"]["curve"], searched["SPDHG"]["curve"], rtol=0.3)
    with pytest.raises(sj.InputError, match="one name"):
        make_figures(["figure3"], setup, tmp_path, methods=[Method("PDHG")])


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "figure.png"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), whole_file(path) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [entry.read_bytes() for entry in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize("name", FIGURES)
def test_the_committed_figures_come_from_the_present_setup(name):
    stored = json.loads((ROOT / "paper_figures" / f"{name}.json").read_text("utf-8"))["setup"]
    assert stored == json.loads(json.dumps(dataclasses.asdict(FULL)))


def test_the_committed_figures_have_the_setup_that_fits_the_papers_pictures_best():
    best = json.loads((ROOT / "paper_figures" / "sweep.json").read_text("utf-8"))["results"]
    assert best["best_fit"].items() <= vars(FULL.case).items()
