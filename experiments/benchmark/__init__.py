"""spdhg_jax beside BART, SigPy and ODL: seconds to a distance from the minimiser."""
