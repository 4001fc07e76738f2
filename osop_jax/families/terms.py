"""Training on sums of terms: the dual steps that the default method starts from."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core import Method
from osop_jax.families.family import Call, Family, Outcome, Trainer
from osop_jax.linalg import trees
from osop_jax.terms.learned import floor_for, os_primal_dual, relaxation_for
from osop_jax.terms.metric import Metric
from osop_jax.terms.splitting import Pair, in_types_of

_UNROLLED = 60  # About three of the default's epochs, after which its own learning has taken hold.
# The changes of `log σ` to try, from the mean of what the solves learned.
_LEVELS = -1.0, 0.0, 1.0, 2.0
# The method learns more slowly from given steps, which it takes to be this problem's own. Those of
# a family are not, and this rate makes up for that.
_RATE = 3.75


class Parameters(NamedTuple):
    """For each term, `log σ` is its `level` plus the entries of its `blocks`."""

    levels: Any
    blocks: tuple[Any, ...]

    def dual_steps(self) -> tuple[Any, ...]:
        def of_term(level: Array, blocks: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.exp(level + leaf), blocks)

        return tuple(map(of_term, self.levels, self.blocks))


@pytree
class TermsTrainer(Trainer):
    """Starts from the steps that the training members' solves learned, and refines their mean.

    Attributes:
        shapes: Those of the leaves of all the `Kᵢx`.
    """

    shapes: tuple[tuple[int, ...], ...] = static()

    # A member may be a large picture, and each is solved once.
    batch = 4
    most_members = 32
    loss_ranks_starts = False  # A solve takes far more iterations than can be unrolled.

    @classmethod
    def of(cls, family: Family) -> Self:
        problem: Any = family.calls.problem
        images = jax.tree.leaves([term.K.output for term in problem.objective.terms])
        return cls(tuple(image.shape for image in images))

    def default(self) -> Method:
        return os_primal_dual()

    def starts(self, outcome: Outcome) -> list[Parameters]:
        patterned = jax.tree.map(_in_common, outcome.preconditioner)
        even = jax.tree.map(lambda logs: np.full_like(logs, logs.mean()), patterned)
        dtype = jnp.result_type(float, *jax.tree.leaves(even))
        choices = itertools.product(_LEVELS, (even, patterned))
        return [Parameters(np.full(len(blocks), level, dtype), blocks) for level, blocks in choices]

    def loss(self, parameters: Parameters, family: Family) -> Array:
        return family.map(lambda call: _residual_after_a_while(parameters.dual_steps(), call))

    def method(self, parameters: Parameters) -> Method:
        # In full shape, the steps fit no problem of another one.
        leaves, structure = jax.tree.flatten(parameters.dual_steps())
        steps = jax.tree.unflatten(structure, map(np.broadcast_to, leaves, self.shapes))
        return os_primal_dual(preconditioner=jax.tree.map(np.array, steps), learning_rate=_RATE)


def _in_common(steps: np.ndarray) -> np.ndarray:
    """The members' mean `log σ` of each block, shrunk to the overall mean as far as it is noise."""
    logs = np.log(steps)
    pattern = logs.mean(axis=0) - logs.mean()
    noise = logs.var(axis=0, ddof=1).mean() / len(logs)
    spread = np.mean(pattern**2)
    return np.asarray(logs.mean() + (1 - noise / spread if spread > noise else 0) * pattern)


def _residual_after_a_while(dual_steps: tuple[Any, ...], call: Call) -> Array:
    """The logarithm of the last move, in the norm in which the iteration contracts."""
    setup = call.problem.setup(call.init)
    bounded = call.problem.view(setup.context, setup.monitor)
    objective = bounded.objective
    start = setup.start.point
    # Measuring the loads has no derivative, so their bound stands in for them.
    metric = dataclasses.replace(Metric.of(bounded, start.x), is_loose=None)
    steps = metric.steps(
        objective.pack(dual_steps), floor_for(objective, start.x, metric.problem.curvature)
    )

    @jax.checkpoint
    def advance(point: Pair, _: None) -> tuple[Pair, None]:
        move = trees.subtract(objective.step(point, steps), point)
        return in_types_of(point, trees.moved(point, relaxation_for(objective), move)), None

    point = lax.scan(advance, start, length=_UNROLLED)[0]
    move = trees.subtract(objective.step(point, steps), point)
    square = trees.total(trees.squares(trees.multiply(jax.tree.map(lax.rsqrt, steps), move)))
    return jnp.log(square + jnp.finfo(square.dtype).tiny) / 2
