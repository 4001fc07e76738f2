"""Adapters for other libraries: `osop_jax.interop.sklearn` and `osop_jax.interop.cvxpy`."""
