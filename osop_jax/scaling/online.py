"""The online-scaling step, which forward-backward, Douglas-Rachford and ADMM share."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import ByValue, pytree
from osop_jax.core.arrays import divide
from osop_jax.core.options import number
from osop_jax.scaling.learner import Learned, Learner, make_learner
from osop_jax.scaling.shapes import Preconditioner, check_start, dense, diagonal, scalar, start_like

Probe = TypeVar("Probe")


@pytree
class OnlineScaling(ByValue):
    """A set of preconditioners, the learner that picks from it, and the regulariser β."""

    shape: Preconditioner
    learner: Learner
    beta: Any
    first_preconditioner: Any = None

    def init(self, like: Array) -> Learned:
        """`P₀` for vectors like the one given: the user's, or else `I`."""
        if self.first_preconditioner is None:
            return self.reset(like)
        identity = self.shape.identity(like.size, like.dtype)
        P = start_like(self.first_preconditioner, identity, positive=False)
        return self.learner.init(self.shape.project(P))

    def reset(self, like: Array) -> Learned:
        """`P = I`, with nothing learned."""
        return self.learner.init(self.shape.identity(like.size, like.dtype))

    def step(
        self,
        learned: Learned,
        envelope: Callable[[Array], tuple[Array, Probe]],
        x: Array,
        residual: Array,
        *,
        level: Array,
        gamma: Array,
        halve: bool = True,
    ) -> tuple[Probe, Learned]:
        """The probe step and the preconditioner update of Algorithm 1.

        Args:
            envelope: Gives the envelope at a point, and whatever else evaluating `T` there found.
                It is called once.
            residual: `x − T(x)`. If it is zero, nothing is learned.
            level: The envelope at `x`.
            halve: Whether to halve `P` after a feedback that is not finite.

        Returns:
            What `envelope` found at the probe, and the next preconditioner.
        """
        squared = residual @ residual
        copies = self.shape.multiplicity(x.size)
        identity = self.shape.identity(x.size, x.dtype)

        def feedback(P: Array) -> tuple[Array, Probe]:
            value, probe = envelope(x - self.shape.apply(P, residual))
            progress = divide(value - jnp.where(squared > 0, level, 0), squared)
            regulariser = self.beta / 2 * copies * jnp.sum((P - identity) ** 2)
            return progress + regulariser, probe

        (loss, probe), hypergradient = jax.value_and_grad(feedback, has_aux=True)(learned.parameter)
        # Over `copies`, the gradient in the stored numbers is the projection of that in the matrix.
        moved = self.learner.update(
            learned, hypergradient / copies, value=loss, usable=squared > 0, unit=gamma
        )
        P = moved.parameter
        if halve:
            # A probe outside the domain of f has no gradient, and would be repeated for ever.
            P = jnp.where(jnp.isfinite(loss), P, learned.parameter / 2)
        return probe, dataclasses.replace(moved, parameter=self.shape.project(P))

    def diagonal(self, learned: Learned, size: int) -> Array:
        """The diagonal of the current preconditioner."""
        return self.shape.diagonal(learned.parameter, size)


def make_scaling(
    optimizer: Any,
    preconditioner: Any,
    beta: Any,
    learning_rate: Any,
    default_rate: float,
    default_bounds: tuple[float, ...] = (),
) -> OnlineScaling:
    """Check the settings that the paper's online-scaled methods share.

    `preconditioner` is a set, or an array to start from in the default set of its shape.
    """
    learner = make_learner(optimizer, learning_rate, default_rate)
    beta = number(beta, "beta")
    if preconditioner is None:
        return OnlineScaling(diagonal(*default_bounds), learner, beta)
    if isinstance(preconditioner, Preconditioner):
        return OnlineScaling(preconditioner, learner, beta)
    if isinstance(preconditioner, str) or callable(preconditioner):
        raise TypeError(
            "`preconditioner` must be osop.scaling.diagonal(), scalar() or dense(), or an array "
            f"to start from, but is {preconditioner!r}."
        )
    start = check_start(preconditioner, ranks=(0, 1, 2), positive=False)
    by_rank = scalar(*default_bounds), diagonal(*default_bounds), dense()
    return OnlineScaling(by_rank[start.ndim], learner, beta, start)
