"""`python -m osop_jax`: the same as the `osop` command."""

import sys

from osop_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
