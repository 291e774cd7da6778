"""`spdhg check`. The quick accelerator benchmark runs its short version."""

import jax
import numpy as np
import pytest

import spdhg_jax as sj
from spdhg_jax.cli import check as checking
from tests.support import as_on_a_gpu, with_a_gpus_batches


def public(module, base):
    values = {name: getattr(module, name) for name in module.__all__}
    kinds = {name: kind for name, kind in values.items() if isinstance(kind, type)}
    return {name for name, kind in kinds.items() if issubclass(kind, base) and kind is not base}


@pytest.mark.quick
def test_no_public_part_is_left_out():
    names = {check.name for check in checking.all_checks()}
    assert public(sj, sj.Operator) | public(sj, sj.Functional) <= names
    assert {f"The rule {name}" for name in public(sj.rules, sj.rules.Rule)} <= names
    assert public(sj.sampling, sj.sampling.Sampling) == checking.SAMPLINGS.keys()


def test_a_wrong_result_or_an_exception_fails_and_the_rest_still_run(spdhg, monkeypatch):
    def crash():
        raise RuntimeError("no kernel | image\nis available")

    errors = {"Wrong": lambda: 0.01, "NaN": lambda: np.nan, "Crash": crash, "Right": lambda: 1e-6}
    checks = [checking.Check(name, "NumPy", error, 1e-3, True) for name, error in errors.items()]
    monkeypatch.setattr(checking, "all_checks", lambda: checks)
    status, out, _ = spdhg("check")
    assert (status, out.count("| FAILED |")) == (1, 3) and "1 of 4 checks passed" in out
    assert "| RuntimeError: no kernel \\| image |" in out
    assert "| Right | NumPy | 1e-06 | 1e-03 | ok |" in out


def test_products_in_tf32_would_fail(monkeypatch):
    (check,) = (check for check in checking.part_checks() if check.name == "Matrix")
    assert 0 < check.error() < check.limit
    exact = jax.numpy.matmul

    def in_tf32(a, b, **options):
        if a.dtype == np.complex64:
            a = jax.lax.complex(*(jax.lax.reduce_precision(p, 8, 10) for p in (a.real, a.imag)))
        return exact(a, b, **options)

    monkeypatch.setattr(jax.numpy, "matmul", in_tf32)
    assert check.error() > check.limit


def test_one_nan_among_the_results_is_an_error():
    assert np.isnan(checking.relative_error([np.ones(2), np.array([np.nan])], [np.ones(2)] * 2))


@pytest.mark.slow
def test_every_check_passes_on_the_branches_of_a_gpu(spdhg):
    with as_on_a_gpu(), with_a_gpus_batches():
        errors = {check.name: (check.error(), check.limit) for check in checking.all_checks()}
    assert {name: error for name, (error, limit) in errors.items() if not error <= limit} == {}
