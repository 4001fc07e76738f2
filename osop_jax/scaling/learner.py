"""Online learning of one array through Optax."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax._arrays import all_finite, epsilon
from osop_jax._closure import Keyed, by_content
from osop_jax._pytree import ByValue, pytree, select, static
from osop_jax._settings import number

# AdaGrad never forgets, so one wild probe would otherwise end all learning.
_LARGEST_GRADIENT = 100.0


@pytree
class Learned:
    """The array being learned, and its optimiser's state.

    `misses` counts the null steps in a row, for a method that acts on them.
    """

    parameter: Array
    optimizer_state: Any
    misses: Array | None = None


@pytree
class Learner(ByValue):
    """The user's Optax optimiser, or else AdaGrad at `rate`.

    The rate is a leaf, so that it can be batched and differentiated.
    """

    rate: Any
    optimizer: Keyed | None = static()

    def init(self, parameter: Array) -> Learned:
        return Learned(parameter, self._transformation(parameter).init(parameter))

    def update(
        self, learned: Learned, gradient: Array, *, value: Any, usable: Any = True, unit: Any = 1
    ) -> Learned:
        """One step down the gradient of a feedback. It is skipped unless usable and finite.

        Args:
            value: The feedback itself, for optimisers that ask for it.
            unit: A factor that frees the gradient of the data's scale. Only the default AdaGrad
                sees it, for the sake of its ε and its clipping.
        """
        usable = usable & all_finite(gradient)
        if self.optimizer is None:
            gradient = jnp.clip(gradient * unit, -_LARGEST_GRADIENT, _LARGEST_GRADIENT)
        gradient = jnp.where(usable, gradient, 0)
        change, state = self._transformation(gradient).update(
            gradient, learned.optimizer_state, learned.parameter, value=value, grad=gradient
        )
        moved = Learned(learned.parameter + change, state, learned.misses)  # type: ignore[operator]
        moved = jax.tree.map(
            lambda new, old: jnp.asarray(new, jnp.result_type(old)), moved, learned
        )
        return select(usable, moved, learned)

    def _transformation(self, like: Array) -> optax.GradientTransformationExtraArgs:
        if self.optimizer is not None:
            return optax.with_extra_args_support(self.optimizer.value)
        # Optax's own starting sum and ε would swamp small gradients.
        return optax.adagrad(self.rate, initial_accumulator_value=0.0, eps=epsilon(like) ** 1.5)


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
    return Learner(None, by_content(optimizer))
