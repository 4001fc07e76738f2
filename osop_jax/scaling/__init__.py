"""The shapes that a learned preconditioner can take."""

from osop_jax.scaling.shapes import MAX_DENSE_SIZE, Preconditioner, dense, diagonal, scalar

__all__ = ["MAX_DENSE_SIZE", "Preconditioner", "dense", "diagonal", "scalar"]
