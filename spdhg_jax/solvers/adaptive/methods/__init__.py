"""The methods that `solve` applies before it runs, in this order."""

from spdhg_jax.solvers.adaptive.methods.base import Method
from spdhg_jax.solvers.adaptive.methods.flattening import Flattening
from spdhg_jax.solvers.adaptive.methods.pacing import Pacing
from spdhg_jax.solvers.adaptive.methods.preconditioning import Preconditioning
from spdhg_jax.solvers.adaptive.methods.rotation import Rotation
from spdhg_jax.solvers.adaptive.methods.scaling import Scaling
from spdhg_jax.solvers.adaptive.methods.skipping import Skipping

METHODS: dict[str, type[Method]] = {
    "rotation": Rotation,
    "flattening": Flattening,
    "scaling": Scaling,
    "preconditioning": Preconditioning,
    "pacing": Pacing,
    "skipping": Skipping,
}
