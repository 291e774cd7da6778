"""The problem: its blocks, how they lie on devices, and the walks over them."""
