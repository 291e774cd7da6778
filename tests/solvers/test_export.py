"""A solver that `jax.export` has serialised runs in another process."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spdhg_jax as sj
from tests.support import distance, optimised_environment, small_scan

LOADER = """
import jax, numpy as np
import spdhg_jax as sj

solver = jax.export.deserialize(bytearray(open("solver.bin", "rb").read()))
problem = sj.mri.sense(np.load("k.npy"), np.load("maps.npy"), sj.TotalVariation(0.3))
solution = solver.call(problem, jax.random.key(0))
print(solution.reason)
np.save("x.npy", solution.x)
"""


def test_a_rule_and_the_operator_of_the_same_name_are_told_apart():
    problem = sj.Problem([(sj.Diagonal(jnp.full(2, 2.0)), sj.SquaredError(jnp.ones(2)))])
    arguments = problem, sj.rules.Diagonal()
    saved = jax.export.export(jax.jit(lambda p, rule: sj.pdhg(p, rule=rule)))(
        *arguments
    ).serialize()
    np.testing.assert_allclose(jax.export.deserialize(saved).call(*arguments).x, 0.5, rtol=1e-4)


def test_a_whole_problem_goes_in_and_a_solution_comes_out(folder):
    def problem(lam):
        return sj.mri.sense(*small_scan(), sj.TotalVariation(lam))

    exported = jax.export.export(jax.jit(sj.solve))(problem(0.1), jax.random.key(0))
    (folder / "solver.bin").write_bytes(exported.serialize())
    command = [sys.executable, "-c", LOADER]
    done = subprocess.run(command, env=optimised_environment(), capture_output=True, text=True)
    assert done.stdout == "converged\n", done.stderr
    assert distance(np.load("x.npy"), sj.solve(problem(0.3), jax.random.key(0)).x) < 1e-4


def running_sum(x):
    return {"sums": jnp.cumsum(x["u"])}


def test_a_named_function_is_stored_by_name_and_a_lambda_is_refused():
    def serialised(function):
        problem = sj.Problem([(sj.LinearFunction(function, {"u": 3}), sj.L1())], {"u": sj.Box(1.0)})
        return problem, jax.export.export(jax.jit(sj.pdhg))(problem).serialize()

    problem, content = serialised(running_sum)
    np.testing.assert_allclose(jax.export.deserialize(content).call(problem).x["u"], 1)
    with pytest.raises(sj.InputError, match="top level of a module"):
        serialised(lambda x: running_sum(x))
