"""Linear operators."""

from spdhg_jax.operators.base import Operator
from spdhg_jax.operators.basic import Identity, LinearFunction, Matrix
from spdhg_jax.operators.gradient import Gradient
from spdhg_jax.operators.wavelet import Wavelet

__all__ = ["Gradient", "Identity", "LinearFunction", "Matrix", "Operator", "Wavelet"]
