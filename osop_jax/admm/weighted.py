from osop_jax.admm.named import os_weighted_admm  # noqa: F401  # FORWARD
