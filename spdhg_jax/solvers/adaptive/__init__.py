"""`solve`, and the parts that it is made of.

    solver, state = init(problem, key)
    while not terminate(solver, state):
        state = step(solver, state)
    solution = postprocess(solver, state)

Read `loop.py` first. The other modules each hold one of its stages.
"""

from spdhg_jax.solvers.adaptive.loop import run, step, terminate
from spdhg_jax.solvers.adaptive.solution import optimality, postprocess
from spdhg_jax.solvers.adaptive.start import init
from spdhg_jax.solvers.adaptive.state import Progress, Solver

__all__ = ["Progress", "Solver", "init", "optimality", "postprocess", "run", "step", "terminate"]
