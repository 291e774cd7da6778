"""The cases and their sizes. This loads no JAX, so the process that leads holds no device."""

SIZES = ("small", "medium", "large")

SHAPES: dict[str, tuple[tuple[int, ...], ...]] = {
    "Brain slice": ((56, 48), (224, 192), (224, 192)),
    "Batch of slices": ((3, 32, 24), (8, 112, 96), (64, 224, 192)),
    "Volume": ((12, 24, 20), (32, 56, 48), (128, 224, 192)),
    "Cine": ((4, 32, 24), (8, 96, 78), (25, 192, 156)),
    "Spiral": ((32, 32), (128, 128), (256, 256)),
    "3D radial": ((10, 10, 10), (16, 16, 16), (80, 80, 80)),
    "CT": ((24, 24), (64, 64), (256, 256)),
    "Brain slice, L2": ((56, 48), (224, 192), (224, 192)),
}
"""The shape of x at each size. The cases that have a goal come first."""

LONG_CASES = ("Batch of slices", "Volume")
"""They get twice the time of the others."""

REAL_SCANS = ("brain_poisson", "cine", "spiral")
