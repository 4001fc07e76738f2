"""The base of methods that may hold an Optax optimiser."""

from collections.abc import Callable
from typing import Any, Self

from osop_jax.core import Method
from osop_jax.scaling.learner import has_own_optimizer, with_traced_optimizers


class LearningMethod(Method):
    """A user's optimiser may capture values that change between calls, so each call traces it."""

    def traced(self, rehearse: Callable[..., None], *arguments: Any) -> Self:
        if not has_own_optimizer(self):
            return self
        return with_traced_optimizers(self, rehearse, *arguments)
