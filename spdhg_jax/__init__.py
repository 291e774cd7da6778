"""The stochastic primal-dual hybrid gradient method in JAX.

Names load on first use, so that reading a file or printing help does not wait for JAX.
`__init__.pyi` lists them.
"""

import importlib
import sys

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# `jax.export.deserialize` knows only classes that are loaded, and beside JAX these cost little.
if "jax" in sys.modules:
    for _module in ("solvers.adaptive.solve", "solvers.paper", "mri.sense"):
        importlib.import_module(f"{__name__}.{_module}")
