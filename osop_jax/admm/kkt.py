"""How far ADMM's output point is from optimal, in measures that no change of units alters.

The test by norms is cheap enough for every iteration. But a norm lets one steep direction, one huge
cost or one far-off entry hide the errors in all others, so a point that passes is then tested entry
by entry. There each row and column is measured against the terms that add up to it, and is excused
only as far as those terms round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.admm.blocks import Block, ScaledIdentity, UserBlock, term_sizes, to_columns, to_rows
from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.splitting import Point, weigh
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.degeneracy import is_near_a_kink
from osop_jax.functions.flattening import Flat, innermost
from osop_jax.functions.points import spread
from osop_jax.functions.templates import Entrywise


def magnitudes(function: Function, u: Array) -> Array:
    """`|u|`, or the centre that a shifted function subtracts from `u`, where that is larger."""
    if isinstance(function, Flat):
        return magnitudes(function.inner, function.layout.unflatten(u))
    if isinstance(function, Scaled):
        return magnitudes(function.f, u)
    if isinstance(function, Shifted):
        centre = jnp.abs(spread(function.c, u, "c"))
        return jnp.maximum(magnitudes(function.f, u), centre).astype(u.dtype)
    return jnp.abs(u).ravel()


def acts_on_each_entry(function: Function) -> bool:
    """Whether the prox is known to keep the rounding of each entry out of the others."""
    return isinstance(innermost(function), Entrywise)


def column_squares(block: Block, weights: Array | None = None) -> Array:
    return block.K.column_squares(weigh(weights, jnp.ones(block.K.shape[0], block.K.dtype)))


_ByBits = dict[int, tuple[int, ...]]  # Counts for the work's precision.

# Each error comes from a solve and a few products, and so holds several roundings of its terms.
_NORM_ROUNDINGS = 8
# `Kᵀy` is 0 at the solution if the block's function is, so a share of `‖K‖‖y‖` backs it up.
_SHARE = 0.01

# An entry may be this many times less accurate at its own scale than the whole is in norm, so that
# entries that are small by chance cost no iterations.
_ENTRY_SLACK = 10
# An entry that tends to 0 with all its terms never gains relative accuracy. It counts as 0 at this
# share of the largest, which is about where float64 loses it.
_NEGLIGIBLE = 1e-14
# The roundings that excuse an entry: at once, and when float32 can get no further.
_ENTRY_ROUNDINGS: _ByBits = {32: (2, 16), 64: (2,)}
# Sets that miss each other show only in the gap. It is a sum, so its typical rounding will do.
_GAP_ROUNDINGS = 2
# With no objective, the gap is measured against this share of its terms: float64's √ε. That of
# float32 would more than double what is excused.
_GAP_FLOOR = 1.5e-8
# A factorisation leaves errors of about this many roundings of its largest entry in all entries.
_FACTORED_ROUNDINGS: _ByBits = {32: (8, 128), 64: (128,)}


class Scales(NamedTuple):
    """The natural penalty, and each block's curvature."""

    penalty: Array
    curvatures: tuple[Array, Array]

    @classmethod
    def of(cls, problem: TwoBlocks) -> "Scales":
        curvatures = problem.first.curvature(), problem.second.curvature()
        return cls(problem.natural_penalty(), curvatures)


class _NormTest(NamedTuple):
    """An error, the size to compare it with, and the size of the terms whose rounding it holds."""

    error: Array
    size: Array
    terms: Array

    def net_of(self, share: float) -> "_NormTest":
        """The test with this share of its terms excused."""
        return self._replace(error=jnp.maximum(self.error - share * self.terms, 0))

    def relative(self) -> Array:
        """Where the size vanishes at the solution, the error must fall to rounding instead."""
        eps = epsilon(self.error)
        floor = eps**0.5 * self.terms
        excused = jnp.where(self.size < floor, _NORM_ROUNDINGS * eps * self.terms, 0)
        error = jnp.maximum(self.error - excused, 0)
        return jnp.where(error == 0, 0, error / jnp.maximum(self.size, floor))


def relative_residual(problem: TwoBlocks, scales: Scales, point: Point) -> Array:
    """The largest relative error of any test, and after it in float32 the same net of rounding."""
    feasibility = _feasibility(problem, scales, point)
    gap = _gap_by_norms(problem, scales, point, feasibility)
    tests = [feasibility, gap, *_stationarity_by_norms(problem, scales, point)]
    if point.r.dtype != jnp.float32:
        return _worst(tests)[None]
    # This is for a float32 solve that can get no further, so it allows for more rounding.
    slack = 4 * _NORM_ROUNDINGS * epsilon(point.r)
    net = [test.net_of(slack) for test in tests]
    return jnp.stack([_worst(tests), _worst(net)])


def _worst(tests: list[_NormTest]) -> Array:
    return jnp.max(jnp.stack([test.relative() for test in tests]))


def _feasibility(problem: TwoBlocks, scales: Scales, point: Point) -> _NormTest:
    Ax = point.r + problem.b - point.Bz
    size = max_abs(jnp.stack([Ax, point.Bz, problem.b]))
    # The updates add `ν/γ` to the blocks, which passes its rounding on to `r`.
    carried = max_abs(point.nu) / jnp.maximum(point.gamma, scales.penalty)
    return _NormTest(max_abs(point.r), size, problem.magnitude(point) + carried)


def _lift(problem: TwoBlocks, scales: Scales, y: Array) -> Array:
    """How far `y` lifts the smooth blocks above their minima: a scale if the value is 0."""
    total = jnp.zeros((), y.dtype)
    for block, curvature in zip((problem.first, problem.second), scales.curvatures, strict=True):
        if block.function.smooth:
            total += divide(jnp.sum(block.K.apply_transpose(y) ** 2), curvature)
    return total


def _multiplier_size(block: Block, y: Array, pull: Array) -> Array:
    """What a block's stationarity is measured against, given `pull = Kᵀy`."""
    return jnp.maximum(max_abs(pull), _SHARE * block.gain * max_abs(y))


def _gap_by_norms(
    problem: TwoBlocks, scales: Scales, point: Point, feasibility: _NormTest
) -> _NormTest:
    """The value is too low by about `yᵀr`, which many small violations can make large."""
    y = point.multiplier
    rise = _lift(problem, scales, y)
    coupling = jnp.abs(y) @ jnp.abs(point.Bz)
    size = max_abs(jnp.array([point.value, coupling, rise]))
    terms = jnp.where(rise > 0, problem.magnitude(point), feasibility.terms)
    return _NormTest(jnp.abs(y @ point.r), size, jnp.linalg.norm(y) * terms)


def _stationarity_by_norms(problem: TwoBlocks, scales: Scales, point: Point) -> list[_NormTest]:
    y = point.multiplier
    carried = jnp.minimum(point.gamma, scales.penalty) * problem.magnitude(point)

    def test(block: Block, u: Array, implied: Array, curvature: Array) -> _NormTest:
        pull = block.K.apply_transpose(y)
        error = block.stationarity(u, pull, implied, point.gamma)
        terms = curvature * max_abs(u) + block.gain * (carried + max_abs(y))
        return _NormTest(error, _multiplier_size(block, y, pull), terms)

    # `x` was found for the multiplier `y`, but `z` for `ν = y − γr`.
    lag = point.gamma * max_abs(problem.second.K.apply_transpose(weigh(point.weights, point.r)))
    first_curvature, second_curvature = scales.curvatures
    return [
        test(problem.first, point.x, jnp.zeros_like(point.gamma), first_curvature),
        test(problem.second, point.z, lag, second_curvature),
    ]


class _EntryTest(NamedTuple):
    """Errors, the size of the whole, and for each error the size of the terms that add up to it."""

    errors: Array
    size: Array
    terms: Array


class _Sizes(NamedTuple):
    """For each entry of a block, the size of the terms behind it, and behind its gradient."""

    variable: Array
    gradient: Array


def entrywise_residual(problem: TwoBlocks, scales: Scales, point: Point) -> Array:
    """The largest relative error of any entry, and in float32 the same with more excused."""
    blocks = problem.first, problem.second
    x_sizes = _sizes(problem.first, point.x, point)
    z_sizes = _sizes(problem.second, point.z, point)
    sizes = x_sizes, z_sizes
    rows = jnp.abs(problem.b)
    for block, size in zip(blocks, sizes, strict=True):
        rows += to_rows(block, size.variable)
    multipliers = _multiplier_terms(problem, scales, point, sizes, rows)

    Ax = point.r + problem.b - point.Bz
    largest_side = max_abs(jnp.stack([Ax, point.Bz, problem.b]))
    feasibility = _EntryTest(jnp.abs(point.r), largest_side, rows)
    first = _stationarity(problem.first, point.x, 0 * point.r, point, x_sizes, multipliers)
    second = _stationarity(problem.second, point.z, point.r, point, z_sizes, multipliers)
    factored = any(b.function.smooth and not acts_on_each_entry(b.function) for b in blocks)
    worst = _worst_entry([feasibility, first, second], factored)
    return jnp.maximum(worst, _gap(problem, scales, point, rows))


def _worst_entry(tests: list[_EntryTest], factored: bool) -> Array:
    """The largest relative error, net of each number of roundings.

    If the errors come from a factorisation, its rounding excuses them beside the size of the whole,
    but never beside their own terms.
    """
    # The tests are the rows of one array, which compiles to fewer kernels.
    errors = _padded_rows([test.errors for test in tests])
    terms = _padded_rows([test.terms for test in tests])
    sizes = jnp.stack([test.size for test in tests])[:, None]
    largest = jnp.max(terms, axis=1, keepdims=True)

    def net(roundings: _ByBits, rounded: Array) -> Array:
        counts = jnp.array(roundings[jnp.finfo(errors.dtype).bits], errors.dtype)[:, None, None]
        return jnp.maximum(errors - counts * epsilon(errors) * rounded[None], 0)

    own = net(_ENTRY_ROUNDINGS, terms)
    shared = net(_FACTORED_ROUNDINGS, largest) if factored else own
    # Where the size vanishes at the solution, the errors must fall to about rounding instead.
    sizes = jnp.maximum(sizes, epsilon(errors) ** 0.5 * terms)
    beside_terms = own / (_ENTRY_SLACK * terms[None])
    beside_whole = shared / sizes[None]
    relative = jnp.maximum(beside_terms, beside_whole)
    negligible = jnp.maximum(errors, terms) <= _NEGLIGIBLE * largest
    excused = negligible[None] | (own == 0)
    return jnp.max(jnp.where(excused, 0, relative), axis=(1, 2))


def _padded_rows(vectors: list[Array]) -> Array:
    length = max(vector.size for vector in vectors)
    return jnp.stack([jnp.pad(vector, (0, length - vector.size)) for vector in vectors])


def _gap(problem: TwoBlocks, scales: Scales, point: Point, rows: Array) -> Array:
    """The violations times their multipliers, over the objective, which has no origin."""
    y = point.multiplier
    # `y` is `ν + γr`. Where `r` is not 0, at least one of the two is not either.
    weights = jnp.maximum(jnp.abs(y), jnp.abs(point.nu))
    terms = weights @ rows
    rounding = _GAP_ROUNDINGS * epsilon(y) * terms
    error = jnp.maximum(weights @ jnp.abs(point.r) - rounding, 0)
    values = jnp.abs(problem.first.value(point.x)) + jnp.abs(problem.second.value(point.z))
    # The test by norms has bounded `yᵀr`. This sum, in which nothing cancels, has the slack.
    size = _ENTRY_SLACK * jnp.maximum(values, _lift(problem, scales, y))
    return jnp.where(error == 0, 0, error / jnp.maximum(size, _GAP_FLOOR * terms))


def _stationarity(
    block: Block, u: Array, lag: Array, point: Point, sizes: _Sizes, multipliers: Array
) -> _EntryTest:
    """The distance of `−Kᵀy` from `∂h(u)`, where `u` was found for the multiplier `y − γ·lag`."""
    y = point.multiplier
    pull = block.K.apply_transpose(y)
    if block.function.smooth:
        errors = jnp.abs(block.gradient(u) + pull)
    else:
        # A move of under half a unit in the last place of `u` is lost.
        stiffness = column_squares(block, point.weights)
        hidden = epsilon(u) / 2 * stiffness * magnitudes(block.function, u)
        errors = point.gamma * (
            jnp.abs(block.K.apply_transpose(weigh(point.weights, lag))) + hidden
        )
    terms = sizes.gradient + to_columns(block, multipliers)
    return _EntryTest(errors, _multiplier_size(block, y, pull), terms)


def _multiplier_terms(
    problem: TwoBlocks, scales: Scales, point: Point, sizes: tuple[_Sizes, _Sizes], rows: Array
) -> Array:
    """The size of each multiplier, and of the gradients that it balances."""
    balanced = jnp.zeros_like(rows)
    for block, size in zip((problem.first, problem.second), sizes, strict=True):
        if block.function.smooth:
            balanced += to_rows(block, divide(size.gradient, column_squares(block)))
    # With no gradient to go by, the penalty gives the unit, unless the objective is far smaller.
    penalty = jnp.minimum(point.gamma, scales.penalty)
    slope = divide(jnp.abs(point.value), jnp.sum(rows))
    carried = jnp.where(slope > 0, jnp.minimum(penalty * rows, slope), penalty * rows)
    return jnp.abs(point.multiplier) + jnp.where(balanced > 0, balanced, carried)


def _sizes(block: Block, u: Array, point: Point) -> _Sizes:
    variable = magnitudes(block.function, u)
    gradient_terms = jnp.zeros_like(u)
    if block.function.smooth:
        gradient, hessian = jax.linearize(block.gradient, u)
        both = jnp.stack([variable, jnp.ones_like(u)])
        coupled, curvature = jax.vmap(lambda v: term_sizes(hessian, v))(both)
        gradient_terms = jnp.abs(gradient) + coupled
        # How far those terms could move the entry. Where `h` is flat, the penalty holds it back.
        reach = max_abs(u) + max_abs(point.multiplier) / (point.gamma * block.gain)
        move = jnp.minimum(divide(gradient_terms, curvature), reach)
        variable = jnp.maximum(variable, move)
    elif not acts_on_each_entry(block.function):
        variable = jnp.full_like(u, max_abs(variable))
    if not isinstance(block.K, ScaledIdentity):
        # The subproblem ties each entry to those with which it shares a row.
        neighbours = to_columns(block, to_rows(block, variable))
        variable = jnp.maximum(variable, divide(neighbours, column_squares(block)))
    return _Sizes(variable, gradient_terms)


def is_degenerate(problem: TwoBlocks, point: Point, residual: Array) -> Array:
    """Whether some block is too near a kink to tell, at this residual, which side it is on."""
    problem = problem.weighted(point.weights)
    y = point.multiplier

    def of_block(block: Block, u: Array) -> Array:
        if block.function.smooth:
            return jnp.asarray(False)
        if isinstance(block, UserBlock):  # Its solver is a prox in the space of the rows.
            return is_near_a_kink(
                lambda v: block.K.apply(block.minimise(None, point.gamma, v, u)),
                block.K.apply(u) - y / point.penalties,
                1 / point.penalties,
                residual,
            )
        stiffness = point.gamma * column_squares(block, point.weights)
        steps = block.pool(divide(1, stiffness, 1), "max")
        v = u - steps * block.K.apply_transpose(y)
        return is_near_a_kink(lambda v: block.diagonal_prox(v, steps), v, steps, residual)

    return of_block(problem.first, point.x) | of_block(problem.second, point.z)
