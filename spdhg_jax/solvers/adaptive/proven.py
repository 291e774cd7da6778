"""`solve(..., proven=True)`: independent draws, exact proxes, and no restart from a mean.

The convergence theorem of Chambolle, Delplancke, Ehrhardt, Schönlieb and Tang (2024) then covers
the run: the step rule keeps τ σ_i within the bound, and its changes have a finite sum.
"""

from spdhg_jax.errors import InputError
from spdhg_jax.problem.dualizing import partly_dualized
from spdhg_jax.problem.problem import Problem
from spdhg_jax.problem.walks import has_value
from spdhg_jax.solvers.sampling import Sampling, Uniform, as_sampling


def proven_setting(problem: Problem, sampling: Sampling | str) -> tuple[Problem, Sampling]:
    """It refuses what the theorem does not cover. "shuffled" is only `solve`'s default."""
    if sampling != "shuffled" and not isinstance(as_sampling(sampling), Uniform):
        raise InputError("proven=True draws the blocks uniformly; leave out sampling")
    if not has_value(problem):
        raise InputError("proven=True needs convex functionals, not a denoiser; leave it out")
    exact = partly_dualized(problem)[0]
    if not exact.prox_method.is_exact:
        raise InputError(
            f"proven=True needs exact proxes, and g, a {type(problem.g).__name__}, has only an "
            "inner solver; write it as blocks with unknowns of their own, or leave proven out"
        )
    return exact, as_sampling("uniform", exact)
