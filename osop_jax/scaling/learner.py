"""Online learning of one array through Optax, and of weights that each balance two moves.

A splitting with the weight `σ` on a block of rows contracts in a metric where that block adds
`‖Δy‖²/σ + σ‖Δz‖²` to the squared length of a move. The sum is least where its two parts are equal.
Its logarithm is the feedback: it is convex in `log σ`, has no units, and has a slope within ±1.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.tracing.pytree import ByValue, pytree, select
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.core.optimizers import OptimizerState, Traced, Untraced, hold
from osop_jax.core.options import number

# AdaGrad never forgets, so one wild probe would otherwise end all learning.
_LARGEST_GRADIENT = 100.0


@pytree
class Learned:
    """The array being learned, and its optimiser's state.

    `misses` counts the null steps in a row, for a method that acts on them.
    """

    parameter: Array
    optimizer_state: OptimizerState
    misses: Array | None = None


@pytree
class Learner(ByValue):
    """The user's Optax optimiser, or else AdaGrad at `rate`.

    The rate is a leaf, so that it can be batched and differentiated.
    """

    rate: Any
    optimizer: Untraced | Traced | None

    @property
    def is_on(self) -> Any:
        """False if the default optimiser has the rate 0, which asks for no learning at all."""
        return self.rate is None or self.rate > 0

    def init(self, parameter: Array) -> Learned:
        if self.optimizer is not None:
            return Learned(parameter, self.optimizer.at(parameter).init(parameter))
        return Learned(parameter, OptimizerState.of(self._adagrad(parameter).init(parameter)))

    def update(
        self, learned: Learned, gradient: Array, *, value: Any, usable: Any = True, unit: Any = 1
    ) -> Learned:
        """One step down the gradient of a feedback. It is skipped unless usable and finite.

        Args:
            value: The feedback itself, for optimisers that ask for it.
            unit: A factor that frees the gradient of the data's scale. Only the default AdaGrad
                sees it, for the sake of its ε and its clipping.
        """
        parameter = learned.parameter
        state = learned.optimizer_state
        usable = usable & all_finite(gradient)
        if self.optimizer is None:
            gradient = jnp.clip(gradient * unit, -_LARGEST_GRADIENT, _LARGEST_GRADIENT)
            change, state = self._adagrad_step(jnp.where(usable, gradient, 0), state)
        else:
            programs = self.optimizer.at(parameter)
            change, state = programs.step(jnp.where(usable, gradient, 0), state, parameter, value)
            usable = usable & all_finite(change)
        moved = Learned(parameter + change, state, learned.misses)
        # An optimiser may promote types, and the state of a loop must keep its own.
        moved = jax.tree.map(
            lambda new, old: jnp.asarray(new, jax.typeof(old).dtype), moved, learned
        )
        return select(usable, moved, learned)

    def _adagrad(self, like: Array) -> optax.GradientTransformation:
        # Optax's own starting sum and ε would swamp small gradients.
        return optax.adagrad(self.rate, initial_accumulator_value=0.0, eps=epsilon(like) ** 1.5)

    def _adagrad_step(self, gradient: Array, state: OptimizerState) -> tuple[Any, OptimizerState]:
        adagrad = self._adagrad(gradient)
        structure = jax.tree.structure(jax.eval_shape(adagrad.init, gradient))
        change, full = adagrad.update(gradient, jax.tree.unflatten(structure, state.leaves))
        return change, OptimizerState.of(full)


def make_learner(optimizer: Any, learning_rate: Any, default_rate: float) -> Learner:
    """Check a method's `optimizer` and `learning_rate`, of which at most one may be given."""
    if optimizer is None:
        rate = default_rate if learning_rate is None else learning_rate
        return Learner(number(rate, "learning_rate"), None)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser such as optax.sgd(0.1), but is {optimizer!r}."
        )
    if learning_rate is not None:
        raise ValueError("`learning_rate` sets the default optimiser. Leave it or `optimizer` out.")
    return Learner(None, hold(optimizer))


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
