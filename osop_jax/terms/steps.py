"""The dual steps as a function of what is learned, and one update of that.

A block of rows has the step `σ = unit·exp(level + θ)`. The unit equilibrates the rows, the level
belongs to the whole term, and `θ` to the block. Over an epoch, the block adds `‖Δy‖²/σ` to the
squared length of the move, and through the primal steps `σ` times its share of `Δx²`. Both `θ` and
the level descend the logarithm of that sum.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg import trees
from osop_jax.scaling.learner import Learned, Learner
from osop_jax.scaling.log_weights import LogWeightLearner
from osop_jax.terms.metric import Metric
from osop_jax.terms.splitting import Pair

# The bound on `|θ|`. A wider one gains nothing on pictures, and a block that errs recovers slowly.
_SPREAD = 5.0
# A block's feedback is noisier than a level's, so it takes this share of its update. And its `θ`
# decays by this much in an epoch, so that what was right for errors now gone is forgotten.
_BLOCK_SHARE = 0.75
_DECAY = 0.1
# The bound on a level, as a power of the largest number: a step times the data must not overflow.
_RANGE = 0.4
# A move of fewer roundings than this is noise. Counting it keeps steps from vanishing.
_NOISE_ROUNDINGS = 100
# So is one of a few tolerances. Blocks that have settled then give up their long dual steps, which
# would only hold back the primal steps of their neighbours.
_TOLERANCES = 3
# The feedback's slope is at most 1, so descent takes many epochs to cross a change of units. A
# level that is far off therefore also jumps. Once it has been right, only a gross error counts,
# since jumps would else make it swing.
_TOLERATED_AT_FIRST = math.log(3)
_TOLERATED_LATER = math.log(10)
_LONGEST_JUMP = math.log(30)
# Lowering a term with less than this share of the load would hardly lengthen the primal steps.
_LEAST_SHARE = 0.1
# After a warm start the first updates, which know nothing of the past, must not undo it.
_WARM_DAMPING = 0.4


class LogSteps(NamedTuple):
    """What is learned.

    Attributes:
        levels: One for each term.
        blocks: The `θ` of each term, as a tree; None for a term with one step.
        settled: Whether each level has been about right.
        damping: The share of the optimiser's update that is taken.
    """

    levels: Learned
    blocks: tuple[Any, ...]
    settled: Array
    damping: Array

    @classmethod
    def near(
        cls, metric: Metric, learner: Learner, steps: Any, is_warm: Array, precision: Any
    ) -> "LogSteps":
        """The parameters that give these dual steps, as far as their bounds allow."""
        levels = []
        blocks = []
        for (coupling, term), given in zip(metric.pairs(), steps, strict=True):
            ratios = jax.tree.map(
                jnp.divide, coupling.pooled(term, given), coupling.unit_steps(term)
            )
            logs = jax.tree.map(jnp.log, ratios)
            count = sum(leaf.size for leaf in jax.tree.leaves(logs))
            level = trees.total(logs) / max(count, 1)
            levels.append(level)
            blocks.append(None if coupling.row_sums is None else _about(level, logs, learner))
        stacked = jnp.array(levels, precision)
        damping = jnp.where(is_warm, _WARM_DAMPING, 1).astype(stacked.dtype)
        return cls(learner.init(stacked), tuple(blocks), jnp.full(stacked.shape, is_warm), damping)

    def dual_steps(self, metric: Metric) -> tuple[Any, ...]:
        def of_term(index: int, unit: Any) -> Any:
            level = self.levels.parameter[index]
            if self.blocks[index] is None:
                return trees.scale(jnp.exp(level), unit)
            return jax.tree.map(
                lambda leaf, theta: leaf * jnp.exp(level + theta.parameter),
                unit,
                self.blocks[index],
            )

        return tuple(of_term(index, unit) for index, unit in enumerate(metric.unit_steps()))

    def after(
        self,
        metric: Metric,
        learner: Learner,
        steps: Pair,
        old: Pair,
        new: Pair,
        usable: Array,
        tol: Array,
    ) -> "LogSteps":
        """Learn from the move of an epoch that had these steps."""
        noise = _negligible(new, tol)
        move = trees.subtract(new, old)
        # Each move is squared in the units of its steps, so that float32 can hold the square.
        dual_scale = jax.tree.map(jax.lax.rsqrt, steps.y)
        dual_moves = _squares(dual_scale, move.y, noise.y)
        peak = trees.largest(steps.y)
        primal_move = _squares(trees.filled(move.x, jnp.sqrt(peak)), move.x, noise.x)

        of_blocks = LogWeightLearner(learner, _SPREAD, _BLOCK_SHARE * self.damping, _DECAY)

        def descend(dual: Array, primal: Array, theta: Learned) -> Learned:
            return of_blocks.update(theta, dual, primal, usable)

        blocks = []
        totals = []
        parts = zip(metric.pairs(), steps.y, dual_moves, self.blocks, strict=True)
        for (coupling, term), sigma, dual, thetas in parts:
            relative = trees.scale(divide(1, peak), sigma)
            primal = trees.multiply(relative, coupling.shares(term, primal_move))
            totals.append((trees.total(dual), trees.total(primal)))
            if thetas is not None:
                moves = coupling.pooled(term, dual), coupling.pooled(term, primal)
                thetas = jax.tree.map(descend, *moves, thetas)
            blocks.append(thetas)

        dual, primal = jnp.array(totals, self.damping.dtype).reshape(-1, 2).T
        reach = _RANGE * math.log(jnp.finfo(dual.dtype).max)
        of_levels = LogWeightLearner(learner, reach, self.damping)
        levels = of_levels.update(self.levels, dual, primal, usable)
        whole = trees.total(_squares(jax.tree.map(jax.lax.rsqrt, steps.x), move.x, noise.x))
        jump, settled = _jump(dual, primal, whole, self.settled)
        stays = jnp.zeros_like(jump), self.settled
        jump, settled = select(usable & learner.is_on, (jump, settled), stays)
        levels = replace(levels, parameter=of_levels.project(levels.parameter + jump))
        return LogSteps(levels, tuple(blocks), settled, self.damping)


def _negligible(point: Pair, tol: Array) -> Pair:
    """For each entry, a move that rounding could make, or in `x` that the tolerance would miss."""
    eps = epsilon(tol)

    def in_variable(leaf: Array) -> Array:
        # An offset says nothing of the accuracy that is wanted.
        spread = trees.norm(leaf - jnp.mean(leaf)) / leaf.size**0.5
        return _NOISE_ROUNDINGS * eps * jnp.abs(leaf) + _TOLERANCES * tol * spread

    return Pair(jax.tree.map(in_variable, point.x), trees.scale(_NOISE_ROUNDINGS * eps, point.y))


def _about(level: Array, logs: Any, learner: Learner) -> Any:
    return jax.tree.map(lambda leaf: LogWeightLearner(learner, _SPREAD).init(leaf - level), logs)


def _squares(factors: Any, move: Any, noise: Any) -> Any:
    return trees.add(*(trees.squares(trees.multiply(factors, part)) for part in (move, noise)))


def _jump(dual: Array, primal: Array, whole: Array, settled: Array) -> tuple[Array, Array]:
    """The way to the feedback's minimiser less what is tolerated, and the levels that have settled.

    `whole` is the squared length of the primal move, of which `primal` is each term's part.
    """
    # If nothing moved at all, rounding has swallowed the primal steps.
    imbalance = jnp.nan_to_num((jnp.log(dual) - jnp.log(primal)) / 2, nan=-2 * _TOLERATED_LATER)
    tolerated = jnp.where(settled, _TOLERATED_LATER, _TOLERATED_AT_FIRST)
    length = jnp.clip(jnp.abs(imbalance) - tolerated, 0, _LONGEST_JUMP)
    helps = (imbalance > 0) | (primal >= _LEAST_SHARE * whole)
    jump = jnp.where(helps, jnp.sign(imbalance) * length, 0)
    return jnp.nan_to_num(jump).astype(dual.dtype), settled | (length == 0)
