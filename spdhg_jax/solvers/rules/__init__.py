"""Step rules: each gives the first step sizes, and may change them as the iterates move."""
