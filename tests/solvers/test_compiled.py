"""What is compiled, how often, and what importing costs."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax._core import control
from spdhg_jax.problem import selection
from spdhg_jax.solvers.step import run_until
from tests.support import compiled_text, copies_in_loops, scan

KEY = jax.random.key(0)


def test_new_data_or_weights_compile_nothing(compilations):
    def reconstruct(seed, lam, gamma):
        kspace, maps, _ = scan(dtype=np.complex64, seed=seed)
        problem = sj.mri.sense(kspace, maps, sj.TotalVariation(lam))
        sj.objective(problem, sj.spdhg(problem, jax.random.key(seed), 6, gamma).x)
        sj.pdhg(problem, 4, gamma)

    reconstruct(0, 0.1, 1.0)
    assert compilations
    compilations.clear()
    reconstruct(1, 1, 2)
    reconstruct(2, np.float32(0.3), np.float64(0.5))
    assert compilations == []


def test_under_vmap_a_rare_stage_stays_behind_its_condition():
    """XLA moves a loop's invariant work in front of it, where it runs whatever the condition."""

    def stage(x):
        return jax.lax.while_loop(lambda v: v.sum() < 1e6, lambda v: 2 * v, x)

    def loops_that_always_run(maybe):
        flags, rows = np.zeros(2, bool), np.ones((2, 2**14), np.float32)
        text = compiled_text(jax.vmap(maybe), flags, rows)
        return text[text.index("\nENTRY") :].count(" while(")

    assert loops_that_always_run(lambda due, x: control.computed_if(due, stage, x, -x)) == 1
    assert loops_that_always_run(lambda due, x: control.when(due, lambda _: stage(x), -x)) == 2


def problem_of(g):
    return sj.mri.sense(*scan(5, (12, 10), np.complex64)[:2], g)


@pytest.mark.parametrize(
    ("prepare", "sampling"),
    [(lambda p: p, "shuffled"), (sj.dualize, "uniform"), (lambda p: p, sj.sampling.Subsets(2))],
    ids=["serial", "with a gradient block", "minibatch"],
)
def test_the_loop_does_not_copy_the_dual_stack(prepare, sampling):
    problem = prepare(problem_of(sj.TotalVariation(0.1)))
    text = compiled_text(lambda p: sj.spdhg(p, KEY, 4, sampling=sampling, norms=1.0), problem)
    assert "c64[5,12,10]" in text
    assert copies_in_loops(text, (5, 12, 10)) == []


def test_a_rule_that_reads_the_dual_residual_copies_no_stack():
    text = compiled_text(
        lambda p: sj.spdhg(p, KEY, 4, rule=sj.rules.Adaptive()).x, problem_of(sj.L1())
    )
    assert "c64[5,12,10]" in text
    assert copies_in_loops(text, (5, 12, 10)) == []


def test_the_stack_is_copied_unless_the_write_waits_for_the_read(monkeypatch):
    monkeypatch.setattr(selection, "_after", lambda change, row: row)
    problem = problem_of(sj.SquaredNorm(0.1))
    steps = sj.step_sizes(problem, norms=1.0)
    text = compiled_text(run_until, problem, steps, sj.sampling.Cyclic(), KEY, sj.init(problem), 9)
    assert copies_in_loops(text, (5, 12, 10))


def test_the_solver_loads_nothing_heavy_and_changes_no_setting():
    script = """
import os, sys
import jax, numpy as np

environment, settings = dict(os.environ), dict(jax.config.values)
import spdhg_jax as sj

problem = sj.mri.sense(np.ones((2, 3, 3)), np.ones((2, 3, 3)), sj.SquaredNorm(1))
assert sj.spdhg(problem, jax.random.key(0), 1).epochs == 1
heavy = "optax chex matplotlib h5py ismrmrd twixtools nibabel scipy.io PIL click tqdm"
print([name for name in heavy.split() if name in sys.modules])
print(environment == dict(os.environ), settings.items() <= jax.config.values.items())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["[]", "True True"], done.stderr
