"""Two ways to speed up rounds of a fixed primal-dual iteration, neither of which can hurt much.

On nearly linear problems the iterates circle the solution and close in slowly. Anderson's
acceleration cancels that best, but keeps many copies of the point. An average needs just one.
An epoch is a run of rounds with one map. `weights` give the norm, entry by entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import count_entries, select
from osop_jax.functions.points import layout_of
from osop_jax.linalg import trees
from osop_jax.scaling import anderson
from osop_jax.terms.splitting import ROUND

Map = Callable[[Any], Any]

# Beyond this many entries the memory leaves the cache, and costs more time than it saves.
_MOST_MIXED = 2**15
_DEPTH = 8
# An average of fewer rounds than this seldom wins, so it is not worth its two evaluations.
_LEAST_AVERAGED = 4
# An epoch lasts this share of the rounds made so far, so that the map stays fixed ever longer.
_EPOCH_SHARE = 0.1


def epoch_is_over(rounds: Array, iterations: Array) -> Array:
    """Whether an epoch of these rounds is long enough, after so many iterations in all."""
    return rounds * ROUND >= _EPOCH_SHARE * iterations


class Mixing(NamedTuple):
    """Anderson's acceleration of the rounds, on the point as one vector."""

    state: anderson.AndersonState

    @classmethod
    def at(cls, point: Any, precision: Any) -> "Mixing":
        return cls(anderson.init(layout_of(point, precision).flatten(point), _DEPTH))

    @property
    def rounds(self) -> Array:
        return self.state.age

    def after(self, run: Map, point: Any, weights: Any) -> tuple["Mixing", Any]:
        """Make one round."""
        trial = self.state.trial
        layout = layout_of(point, trial.dtype)
        image = layout.flatten(run(layout.unflatten(trial)))
        spread = jax.tree.map(lambda w, leaf: jnp.broadcast_to(w, leaf.shape), weights, point)
        state = anderson.update(self.state, image, layout.flatten_marks(spread) * (image - trial))
        return Mixing(state), layout.unflatten(state.image)

    def conclude(self, step: Map, point: Any, weights: Any) -> tuple[Any, Any]:
        """The point to go on from when the epoch ends, and the evaluations spent on it."""
        return point, 0


class Averaging(NamedTuple):
    """A restart from the mean of the epoch's rounds, if a step moves less from there."""

    rounds: Array
    total: Any

    @classmethod
    def at(cls, point: Any, precision: Any) -> "Averaging":
        return cls(jnp.int32(0), trees.zeros(point))

    def after(self, run: Map, point: Any, weights: Any) -> tuple["Averaging", Any]:
        point = run(point)
        return Averaging(self.rounds + 1, trees.add(self.total, point)), point

    def conclude(self, step: Map, point: Any, weights: Any) -> tuple[Any, Any]:
        precision = jax.tree.leaves(weights)[0].dtype

        def try_start(index: Array, best: tuple[Any, Array]) -> tuple[Any, Array]:
            mean = trees.scale(1 / self.rounds.astype(precision), self.total)
            start = select(index == 0, point, mean)
            result = step(start)
            move = trees.multiply(weights, trees.subtract(result, start))
            length = trees.total(trees.squares(move))
            return select(length < best[1], (result, length), best)

        def better(point: Any) -> Any:
            return lax.fori_loop(0, 2, try_start, (point, jnp.full((), jnp.inf, precision)))[0]

        due = self.rounds >= _LEAST_AVERAGED
        return when(due, better, point), 2 * due


Extrapolation = Mixing | Averaging


def extrapolation_at(point: Any, precision: Any) -> Extrapolation:
    """The start of an epoch, with the kind that suits the size of the point."""
    kind = Mixing if count_entries(point) <= _MOST_MIXED else Averaging
    return kind.at(point, precision)
