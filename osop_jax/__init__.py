"""Convex optimisation in JAX by online-scaled operator splitting."""


class SolveWarning(RuntimeWarning):
    """An eager solve did not succeed."""
