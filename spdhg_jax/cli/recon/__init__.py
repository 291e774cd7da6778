"""One scan, from its flags to its summary line. `job` loads without JAX."""
