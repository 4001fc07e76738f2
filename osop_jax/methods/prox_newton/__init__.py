"""Proximal Newton steps for regressions, on models that `os_lbfgs` solves."""

from osop_jax.methods.prox_newton.method import os_prox_newton

__all__ = ["os_prox_newton"]
