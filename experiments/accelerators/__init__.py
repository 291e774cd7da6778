"""What the compilers for a GPU and a TPU make of the solvers. Nothing runs."""

import os

# Before JAX loads: without these, the TPU library looks for a cloud metadata server.
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["JAX_PLATFORMS"] = "cpu"
