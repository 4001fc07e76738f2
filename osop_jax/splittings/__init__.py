"""Splitting operators: the residual and the envelope at a point."""
