"""`spdhg batch`: many scans in one process. `naming` loads without JAX."""
