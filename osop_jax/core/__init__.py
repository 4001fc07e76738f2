"""The protocols, for writing a new method or a new kind of problem."""

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.protocols import (
    RUNNING,
    Budget,
    Ending,
    Kept,
    Method,
    Problem,
    Report,
    Setup,
    Start,
    Work,
)

__all__ = [
    "RUNNING",
    "Budget",
    "Ending",
    "Kept",
    "Method",
    "Problem",
    "Report",
    "Setup",
    "Start",
    "Work",
    "pytree",
    "static",
]
