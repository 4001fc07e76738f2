"""ADMM with learned row penalties, Anderson acceleration and a Newton finish."""

from osop_jax.methods.newton_admm.method import os_newton_admm

__all__ = ["os_newton_admm"]
