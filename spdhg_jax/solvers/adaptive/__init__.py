"""All that `solve` adds to the paper's algorithm."""
