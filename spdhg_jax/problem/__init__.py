"""The problem: its blocks, their norms, the walks over them, and how the prox of g is taken."""
