"""What passes between a problem of the form `f + g` and its method."""

from typing import Any

from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.splitting import Point, Splitting
from osop_jax.functions.base import Function


@pytree
class Terms:
    """A smooth `f` and a proximable `g`, on flat vectors.

    Attributes:
        step_may_grow: False where the curvature has a known bound, which a longer step would break.
    """

    f: Function
    g: Function
    step_may_grow: bool = static()


@pytree
class Estimate:
    """A method's candidate `x`, with whatever the method knows of it.

    Attributes:
        splitting, evaluation: The operator `T`, and the evaluation of it whose output is `x`.
        predictions, value: For a regression, `Ax` and the objective.
    """

    x: Array
    splitting: Splitting | None = None
    evaluation: Point | None = None
    predictions: Array | None = None
    value: Array | None = None


@pytree
class Saved:
    """What a Solution keeps of a composite method: `p(x)`, the step size and the memory."""

    point: Array
    gamma: Array
    memory: Any
    method: type = static()
