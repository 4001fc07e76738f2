"""Online learning of one array through Optax."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.tracing.pytree import ByValue, pytree, select
from osop_jax.core.arrays import all_finite, epsilon
from osop_jax.core.optimizers import OptimizerState, Traced, Untraced, hold
from osop_jax.core.settings import number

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
