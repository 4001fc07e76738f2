"""Diagonal steps that converge whatever the dual ones are, and the learning of those.

The iteration converges if `diag(1/τ) ⪰ Σ Kᵢᴴ diag(σᵢ) Kᵢ + c·L`, where `L` bounds the curvature of
`f`, and the relaxation is below `2 − 1/(2c)`. As in Pock and Chambolle's diagonal preconditioner,
`Kᴴ diag(σ) K ⪯ diag(|K|ᵀ(σ·|K|1))`. That vector is a term's load, and `τ` follows from the loads.
Where the entries of `x` have unlike units `d`, all of this holds for `x / d`.

A block of rows has the step `σ = unit·exp(level + θ)`. The unit equilibrates the rows, the level
belongs to the whole term, and `θ` to the block. Over an epoch, the block adds `‖Δy‖²/σ` to the
squared length of the move, and through the primal steps `σ` times its share of `Δx²`. Both `θ` and
the level descend the logarithm of that sum.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import count_entries, pytree, select
from osop_jax.core.arrays import divide, epsilon
from osop_jax.functions.base import Function
from osop_jax.linalg import trees
from osop_jax.linalg.krylov import estimate_norm
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner
from osop_jax.terms.curvature import Curvature, column_units, per_unit, times_units, unless_alike
from osop_jax.terms.splitting import Pair, Sum, Term
from osop_jax.terms.stacking import Stacking, joined

SAFETY = 0.99
"""The share of the longest convergent step that is taken, since the bound itself is excluded."""

# Lanczos steps that measure how much of the load is needed. They come within its margin of 4%.
_MEASURING_STEPS = 12
# Measuring pays for its products if it lets the steps be at least twice as long.
_LOOSE = 0.5


class SumWithBounds(NamedTuple):
    """What the problem offers a method: the sum, a bound on each `‖Kᵢ‖` and on `f`, and units."""

    objective: Sum
    norms: tuple[Array, ...]
    curvature: Curvature
    units: Any

    @classmethod
    def at(cls, objective: Sum, x: Any, precision: Any) -> "SumWithBounds":
        norms = objective.each(lambda term: term.K.norm_bound().astype(precision))
        units = column_units(*lax.stop_gradient((objective, x)), precision)
        return cls(objective, norms, Curvature.at(objective, x, precision), units)

    @property
    def cost(self) -> int:
        """The evaluations that `at` made."""
        products = [term.K.norm_products for term in self.objective.samples]
        return max([self.curvature.first_cost, *products])


def curvature_weight(relaxation: Any) -> Any:
    """The `c` that a relaxation needs."""
    return 1 / (2 * (2 - relaxation))


def has_blocks(function: Function, like: Any) -> bool:
    """Whether the prox takes more than one step for each leaf with several entries."""
    ones = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jnp.float32), like)
    pooled = jax.eval_shape(lambda values: function.pool(values, "max"), ones)
    pairs = zip(jax.tree.leaves(pooled), jax.tree.leaves(like), strict=True)
    return all(blocks.size > 1 or math.prod(leaf.shape) <= 1 for blocks, leaf in pairs)


@pytree
class Coupling:
    """How the dual steps of one term bear on the primal steps.

    Attributes:
        row_sums: `|K|1`; or None for a term with one step, whose load comes from its `norm`.
        units: Those of `x`, which take the place of that 1; None if nothing is scaled.
    """

    norm: Array
    row_sums: Any
    units: Any = None

    def pooled(self, term: Term, values: Any) -> Any:
        """The mean of a tree that broadcasts to the term's shapes, over each of its blocks."""
        spread = jax.tree.map(lambda v, z: jnp.broadcast_to(v, z.shape), values, term.K.output)
        if self.row_sums is None:
            return Function().pool(spread, "mean")
        return term.h.pool(spread, "mean")

    def unit_steps(self, term: Term) -> Any:
        """Dual steps that equilibrate the rows. An empty row gets the step of the fullest."""
        if self.row_sums is None:
            return jax.tree.map(lambda _: divide(1, self.norm, 1), term.K.output)
        fallback = divide(1, trees.largest(self.row_sums), 1)
        sums = term.h.pool(self.row_sums, "max")
        steps = jax.tree.map(lambda leaf: divide(1, leaf, fallback), sums)
        # A row's load grows as the square of its scale.
        return steps if self.units is None else per_unit(steps, unless_alike(sums))

    def load(self, term: Term, dual_steps: Any) -> Any:
        """A diagonal that bounds `Kᴴ diag(σ) K`."""
        if self.row_sums is None:
            return trees.filled(term.K.input, trees.largest(dual_steps) * self.norm * self.norm)
        load = term.K.magnitude_adjoint(trees.multiply(dual_steps, self.row_sums))
        return per_unit(load, self.units)

    def shares(self, term: Term, squared_move: Any) -> Any:
        """The derivative of `⟨load, squared_move⟩` in the step of each row."""
        if self.row_sums is None:
            rows = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(term.K.output))
            share = self.norm**2 * trees.total(squared_move) / max(rows, 1)
            return trees.filled(term.K.output, share)
        return trees.multiply(self.row_sums, term.K.magnitude(per_unit(squared_move, self.units)))


@pytree
class Metric:
    """How the dual steps of all terms bear on the primal steps.

    Attributes:
        is_loose: Whether the loads far exceed `Σ Kᵢᴴ diag(σᵢ) Kᵢ`, as those of a dense matrix with
            mixed signs do. They are then scaled down by a measured factor. None if no term is a
            general matrix.
        units: Those of `x`, unless it is a picture or takes one step.
    """

    problem: SumWithBounds
    couplings: tuple[Coupling, ...]
    is_loose: Array | None = None
    units: Any = None

    @classmethod
    def of(cls, problem: SumWithBounds, x: Any, *, per_block: bool = True) -> "Metric":
        objective = problem.objective
        # If `g` takes one step, the heaviest load would set it for all. So the terms get one too.
        per_block = per_block and has_blocks(objective.g, x)
        units = problem.units if per_block and not objective.is_picture else None
        if units is not None:
            curvature = Curvature.at(objective, x, problem.curvature.bound.dtype, units)
            problem = problem._replace(curvature=curvature)

        def coupling(term: Term, norm: Array) -> Coupling:
            if not (per_block and term.K.has_magnitude):
                return Coupling(norm, None)
            lengths = times_units(trees.filled(x, jnp.ones_like(norm)), units)
            return Coupling(norm, term.K.magnitude(lengths), units)

        couplings = objective.each(coupling, problem.norms)
        general = any(K.norm_products and K.has_magnitude for _, K in objective.samples)
        return cls(problem, couplings, jnp.asarray(True) if per_block and general else None, units)

    @property
    def objective(self) -> Sum:
        return self.problem.objective

    @property
    def cost(self) -> Any:
        """The evaluations that `steps` makes, beside its product with `|K|ᵀ`."""
        return 0 if self.is_loose is None else _MEASURING_STEPS * self.is_loose

    def each(self, function: Callable[..., Any], *parts: Any) -> tuple[Any, ...]:
        """`function(coupling, term, *its parts)` for every term."""
        return self.objective.each(
            lambda term, coupling, *own: function(coupling, term, *own), self.couplings, *parts
        )

    def unit_steps(self) -> tuple[Any, ...]:
        return self.each(Coupling.unit_steps)

    def steps(self, dual_steps: tuple[Any, ...], floor: Any) -> Pair:
        """The dual steps, with the longest primal ones that they allow. `floor` is `c·L`."""
        return self.calibrated(dual_steps, floor)[1]

    def calibrated(self, dual_steps: tuple[Any, ...], floor: Any) -> tuple["Metric", Pair]:
        """The same, with a metric that goes on measuring only if that has paid."""
        loads = self.objective.stacking.summed(self.each(Coupling.load, dual_steps))
        load = trees.add(trees.scale(0, floor), *loads)
        metric = self
        if self.is_loose is not None:
            whole = jnp.ones_like(self.problem.curvature.bound)
            share = when(self.is_loose, lambda _: self._share_needed(dual_steps, load), whole)
            metric = replace(self, is_loose=share < _LOOSE)
            load = trees.scale(share, load)
        load = self.objective.g.pool(trees.add(load, floor), "max")
        # An entry that nothing bears on may take any step.
        fallback = divide(1, trees.largest(load), 1)
        primal_steps = jax.tree.map(lambda leaf: divide(SAFETY, leaf, fallback), load)
        return metric, Pair(primal_steps, dual_steps)

    def _share_needed(self, dual_steps: tuple[Any, ...], load: Any) -> Array:
        """The squared norm of `diag(σ)^½ K diag(load)^-½`, which is at most 1."""
        objective = self.objective
        rows = jax.tree.map(jnp.sqrt, dual_steps)
        columns = jax.tree.map(lambda leaf: divide(1, jnp.sqrt(leaf)), load)
        norm = estimate_norm(
            lambda x: trees.multiply(rows, objective.images(trees.multiply(columns, x))),
            lambda y: trees.multiply(columns, trees.add(*objective.pulls(trees.multiply(rows, y)))),
            objective.terms[0].K.input,
            objective.no_multipliers(),
            _MEASURING_STEPS,
        )
        return jnp.where(norm > 0, jnp.minimum(norm**2, 1), 1).astype(self.couplings[0].norm.dtype)


@pytree
class Tuning:
    """What a solve leaves for a warm start and for derivatives: steps that converge, so relaxed."""

    steps: Pair
    relaxation: Array

    @property
    def weights(self) -> Pair:
        """The factors that give the diagonal part of the norm in which the iteration contracts."""
        return jax.tree.map(lax.rsqrt, self.steps)

    def unpacked(self, stacking: Stacking) -> "Tuning":
        """With the dual steps laid out as the user's terms are."""
        return Tuning(Pair(self.steps.x, stacking.unpack(self.steps.y)), self.relaxation)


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

        def of_term(coupling: Coupling, term: Term, given: Any) -> tuple[Array, Any]:
            units = coupling.unit_steps(term)
            logs = jax.tree.map(lambda a, b: jnp.log(a / b), coupling.pooled(term, given), units)
            level = trees.total(logs) / max(count_entries(logs), 1)
            return level, None if coupling.row_sums is None else _about(level, logs, learner)

        found = metric.each(of_term, steps)
        levels = joined([level for level, _ in found], precision)
        blocks = tuple(thetas for _, thetas in found)
        damping = jnp.where(is_warm, _WARM_DAMPING, 1).astype(precision)
        return cls(learner.init(levels), blocks, jnp.full(levels.shape, is_warm), damping)

    def dual_steps(self, metric: Metric) -> tuple[Any, ...]:
        def of_term(coupling: Coupling, term: Term, level: Array, thetas: Any) -> Any:
            units = coupling.unit_steps(term)
            if thetas is None:
                return trees.scale(jnp.exp(level), units)
            return jax.tree.map(
                lambda unit, theta: unit * jnp.exp(level + theta.parameter), units, thetas
            )

        levels = metric.objective.stacking.split(self.levels.parameter)
        return metric.each(of_term, levels, self.blocks)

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
        noise = _negligible(new, tol, metric.units)
        move = trees.subtract(new, old)
        # Each move is squared in the units of its steps, so that float32 can hold the square.
        dual_scale = jax.tree.map(jax.lax.rsqrt, steps.y)
        dual_moves = _squares(dual_scale, move.y, noise.y)
        peak = trees.largest(steps.y)
        primal_move = _squares(trees.filled(move.x, jnp.sqrt(peak)), move.x, noise.x)

        of_blocks = LogWeightLearner(learner, _SPREAD, _BLOCK_SHARE * self.damping, _DECAY)

        def descend(dual: Array, primal: Array, theta: Learned) -> Learned:
            return of_blocks.update(theta, dual, primal, usable)

        def of_term(coupling: Coupling, term: Term, sigma: Any, dual: Any, thetas: Any) -> Any:
            relative = trees.scale(divide(1, peak), sigma)
            primal = trees.multiply(relative, coupling.shares(term, primal_move))
            if thetas is not None:
                moves = coupling.pooled(term, dual), coupling.pooled(term, primal)
                thetas = jax.tree.map(descend, *moves, thetas)
            return trees.total(dual), trees.total(primal), thetas

        found = metric.each(of_term, steps.y, dual_moves, self.blocks)
        dual = joined([total for total, _, _ in found], self.damping.dtype)
        primal = joined([total for _, total, _ in found], self.damping.dtype)
        blocks = tuple(thetas for _, _, thetas in found)
        reach = _RANGE * math.log(jnp.finfo(dual.dtype).max)
        of_levels = LogWeightLearner(learner, reach, self.damping)
        levels = of_levels.update(self.levels, dual, primal, usable)
        whole = trees.total(_squares(jax.tree.map(jax.lax.rsqrt, steps.x), move.x, noise.x))
        jump, settled = _jump(dual, primal, whole, self.settled)
        stays = jnp.zeros_like(jump), self.settled
        jump, settled = select(usable & learner.is_on, (jump, settled), stays)
        levels = replace(levels, parameter=of_levels.project(levels.parameter + jump))
        return LogSteps(levels, blocks, settled, self.damping)


def _negligible(point: Pair, tol: Array, units: Any) -> Pair:
    """For each entry, a move that rounding could make, or in `x` that the tolerance would miss."""
    eps = epsilon(tol)

    def in_variable(leaf: Array) -> Array:
        # An offset says nothing of the accuracy that is wanted.
        spread = trees.norm(leaf - jnp.mean(leaf)) / leaf.size**0.5
        return _NOISE_ROUNDINGS * eps * jnp.abs(leaf) + _TOLERANCES * tol * spread

    x = times_units(jax.tree.map(in_variable, per_unit(point.x, units)), units)
    return Pair(x, trees.scale(_NOISE_ROUNDINGS * eps, point.y))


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
