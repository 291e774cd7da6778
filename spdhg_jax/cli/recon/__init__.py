"""One scan, from its flags to its summary. `job` loads without JAX."""
