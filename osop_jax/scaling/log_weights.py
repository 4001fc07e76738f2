"""Online learning of the logarithms of weights, so that each balances a primal against a dual move.

A splitting with the weight `σ` on a block of rows contracts in a metric where that block adds
`‖Δy‖²/σ + σ‖Δz‖²` to the squared length of a move. The sum is least where its two parts are equal.
Its logarithm is the feedback: it is convex in `log σ`, has no units, and has a slope within ±1.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.scaling.learner import Learned, Learner


def balance_feedback(change: Array, falling: Array, rising: Array) -> Array:
    """`Σ log(falling·exp(−change) + rising·exp(change))`, over the blocks that moved."""
    factors = jnp.exp(change)
    length = falling / factors + factors * rising
    # Below this, the reciprocal in the logarithm's derivative overflows.
    moved = length > jnp.finfo(length.dtype).tiny * 2**10
    return jnp.sum(jnp.log(jnp.where(moved, length, 1)))


class LogWeightLearner(NamedTuple):
    """Descends `balance_feedback` in the log-weights `θ`, which are a `Learned.parameter`.

    An update is `θ ← clip((1 − decay)(θ + share·step), ±bound)`, with the optimiser's `step`.

    Attributes:
        bound: A number, or one for each weight.
        share: By default the whole step is taken.
        decay: Makes it forget what was right for errors that are now gone.
    """

    learner: Learner
    bound: Any
    share: Any = None
    decay: float = 0.0

    def init(self, theta: Array) -> Learned:
        """The state at the nearest log-weights within the bound, with nothing learned."""
        return self.learner.init(self.project(theta))

    def update(
        self, learned: Learned, falling: Array, rising: Array, usable: Any = True
    ) -> Learned:
        """Learn from one move, unless it is not `usable`.

        A block whose parts are both 0 has the slope 0. Adding a constant to both damps the slope
        of a block that hardly moved.

        Args:
            falling: For each weight, the part of the move's squared length that falls as the weight
                grows, such as `‖Δy‖²/σ`, at the current weights.
            rising: The part that rises with it, such as `σ‖Δz‖²`.
        """
        old = learned.parameter
        value, slope = jax.value_and_grad(balance_feedback)(jnp.zeros_like(old), falling, rising)
        learned = self.learner.update(learned, slope, value=value, usable=usable)
        theta = learned.parameter
        if self.share is not None:
            theta = old + self.share * (theta - old)
        if self.decay:
            theta = jnp.where(usable & self.learner.is_on, (1 - self.decay) * theta, theta)
        return replace(learned, parameter=self.project(theta))

    def project(self, theta: Array) -> Array:
        """The nearest log-weights within the bound."""
        return jnp.clip(theta, -self.bound, self.bound)
