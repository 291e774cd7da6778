"""Linear operators."""

from spdhg_jax.operators.base import Operator
from spdhg_jax.operators.basic import Identity, LinearFunction, Matrix
from spdhg_jax.operators.convolution import Convolution
from spdhg_jax.operators.gradient import Gradient
from spdhg_jax.operators.tomography import ParallelBeam
from spdhg_jax.operators.wavelet import Wavelet
from spdhg_jax.operators.windowed import Diagonal

__all__ = [
    "Convolution",
    "Diagonal",
    "Gradient",
    "Identity",
    "LinearFunction",
    "Matrix",
    "Operator",
    "ParallelBeam",
    "Wavelet",
]
