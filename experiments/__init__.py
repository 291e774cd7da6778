"""Experiments on the public API of `spdhg_jax`. Run each with `python -m` from the repository."""
