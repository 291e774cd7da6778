"""The best settings that `--search` has found, which takes an hour. A run checks each again."""

from experiments.benchmark.contender import Tuning

_PDHG, _BART, _SIGPY, _ODL = "spdhg_jax PDHG", "BART pics", "SigPy", "ODL SPDHG"

KNOWN: dict[str, dict[str, Tuning]] = {
    "brain_poisson, TV": {
        _PDHG: {"gamma": 0.5, "inner": 6},
        _BART: {"u": 0.05, "C": 3, "threads": 2, "iterations": 104},
        "BART pics -u 0.05": {"u": 0.05, "iterations": 104},
        _SIGPY: {"sigma": 0.1},
        _ODL: {"gamma": 2.0},
    },
    "brain_poisson, L2": {
        _PDHG: {"gamma": 0.25},
        _BART: {"threads": 2, "iterations": 28},
        _ODL: {"gamma": 2.0},
    },
    "brain_poisson, wavelets": {
        _PDHG: {"gamma": 0.25},
        _BART: {"s": 1.3, "threads": 2, "iterations": 56},
    },
    "32 loop coils, lines, TV": {
        _PDHG: {"gamma": 0.5, "inner": 6},
        _BART: {"u": 0.05, "C": 10, "threads": 1, "iterations": 72},
    },
    "3D, TV": {
        _PDHG: {"gamma": 0.5, "inner": 3},
        _BART: {"u": 0.02, "C": 5, "threads": 2, "iterations": 85},
    },
    "golden angle, TV in time and space": {
        _PDHG: {"gamma": 0.5, "inner": 3},
        _BART: {"u": 0.05, "C": 3, "threads": 2, "iterations": 272},
    },
    "cine, TV in time and space": {_BART: {"u": 0.02, "C": 10, "threads": 2, "iterations": 81}},
    # BART reaches neither goal in time, so these two are only its first guess.
    "radial_cardiac, TV": {
        _PDHG: {"gamma": 0.125, "inner": 1},
        _BART: {"u": 0.05, "C": 3, "threads": 2, "iterations": 64},
    },
    "spiral, TV": {
        _PDHG: {"gamma": 8.0, "inner": 1},
        _BART: {"u": 0.05, "C": 3, "threads": 2, "iterations": 64},
    },
}
