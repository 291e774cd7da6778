"""Linear operators."""

from spdhg_jax.operators.base import Operator
from spdhg_jax.operators.basic import Identity, LinearFunction, Matrix
from spdhg_jax.operators.gradient import Gradient
from spdhg_jax.operators.wavelet import Wavelet
from spdhg_jax.operators.windowed import Diagonal

__all__ = ["Diagonal", "Gradient", "Identity", "LinearFunction", "Matrix", "Operator", "Wavelet"]
