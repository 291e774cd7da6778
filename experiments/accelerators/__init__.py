"""What the compilers for a GPU and a TPU make of the solvers. Nothing runs."""
