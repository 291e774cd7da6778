"""One command that tests and times the package on whatever device JAX finds."""
