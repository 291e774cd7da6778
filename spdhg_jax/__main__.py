"""`python -m spdhg_jax` is the `spdhg` command."""

import sys

from spdhg_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
