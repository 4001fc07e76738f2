"""Pytrees, and Python callables as traced programs."""
