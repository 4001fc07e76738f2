"""The regularised Newton system that the default method and the derivative share.

An active set is given as `sides`: +1 for a row held at its upper bound, −1 at its lower, else 0.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.krylov import conjugate_residuals
from osop_jax.linalg.singular import solve_by_filtering
from osop_jax.linalg.vectors import fold, probe_vector
from osop_jax.programs.derivative import BlockSolve
from osop_jax.programs.qp.explicit import written_out
from osop_jax.programs.scaled import ScaledProgram

SLACK = 1e20
"""The softness of a row that exerts no force."""

MOST_EXACT_SOLVES = 60
"""For a derivative, the tight factor is the last attempt at an exact solution, so it gets many."""

_QUICK_SOLVES = 8  # A well-conditioned system needs only a few with the loose factor.
_MOST_REFINEMENTS = 6  # A sound factor gains several digits a pass.

_LONG = 1e4  # Rounding in the data moves a shorter solution by under a thousandth.
_DATA_ROUNDINGS = 4  # A residual of so many of the data's epsilons may be due to the data.
_NEARLY_SINGULAR_ERROR = 1e-3  # The share of the part along a nearly null vector that may be left.


class Blocks(NamedTuple):
    """A number for each block of the Newton system."""

    dual: Array
    """For stationarity."""
    primal: Array
    """For the rows."""


class Direction(NamedTuple):
    """A solution of the Newton system.

    Attributes:
        last: The last pass's change of `x` and `y`. If the system is singular and has no solution,
            that is a null vector, and a far cleaner one than the whole.
        left: The largest residual in each block.
        error: The larger of those, over the largest entry of the right-hand side.
    """

    x: Array
    y: Array
    last: tuple[Array, Array]
    left: Blocks
    error: Array
    solves: Array


class Epoch(NamedTuple):
    """What makes refinement ADMM: after each pass, the rows aim at their projection.

    Attributes:
        passes: How many to make. With 0 the solve is refined as usual.
        distance: The rows' residual, from the changes of `Cx` and of `y` so far.
    """

    passes: Array
    distance: Callable[[Array, Array], Array]


def refined_solve(
    qp: ScaledProgram,
    factor: Any,
    softness: Array,
    r: Array,
    t: Array,
    rtol: Array | float,
    enough: Blocks | None = None,
    epoch: Epoch | None = None,
) -> Direction:
    """Solve `Qx + Cᵀy = r`, `Cx − softness·y = t` by refinement with a regularised factor.

    Each pass is a step of the proximal method of multipliers, so singular systems do no harm.
    Refinement ends when the relative residual is within `rtol` and each block's is within `enough`,
    or once a later pass fails to halve the residual.
    """
    scale = jnp.maximum(*fold([r, t / (1 + softness)])) + jnp.finfo(r.dtype).tiny

    def improve(carry: tuple[Direction, Array, Array, Array]) -> Any:
        old, dual, primal, _ = carry
        dx, dy = qp.solve(factor, dual, primal)
        x = old.x + dx
        y = old.y + dy
        dual = r - qp.hessian(x) - qp.adjoint(y)
        Cx = qp.rows(x)
        primal = t - Cx + softness * y
        if epoch is not None:
            primal = jnp.where(epoch.passes > 0, epoch.distance(Cx, y), primal)
        left = Blocks(*fold([dual, primal / (1 + softness)]))
        new = Direction(x, y, (dx, dy), left, jnp.maximum(*left) / scale, old.solves + 1)
        short = new.error > rtol
        if enough is not None:
            short |= (left.dual > enough.dual) | (left.primal > enough.primal)
        gaining = (new.error < old.error / 2) | ((new.solves == 1) & (new.error < 2))
        again = short & gaining & (new.solves < _MOST_REFINEMENTS)
        if epoch is not None:
            again = jnp.where(epoch.passes > 0, new.solves < epoch.passes, again)
        return new, dual, primal, again

    zeros = jnp.zeros_like(r), jnp.zeros_like(t)
    start = Direction(*zeros, zeros, Blocks(scale, scale), jnp.ones_like(scale), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[-1], improve, (start, r, t, jnp.bool_(True)))[0]


def active_sides(qp: Any, v: Array) -> Array:
    """Return +1 where `v = Cx + y/ρ` holds a row at its upper bound, −1 at its lower, else 0."""
    upper = (v > qp.upper) | (qp.lower == qp.upper)
    return jnp.where(upper, 1, jnp.where(v < qp.lower, -1, 0)).astype(jnp.int8)


def softness(qp: ScaledProgram, sides: Array) -> Array:
    """Return the diagonal of the Newton system: active rows are rigid and the others slack."""
    return jnp.where(sides == 0, SLACK, 0).astype(qp.q.dtype)


def revised(qp: ScaledProgram, sides: Array, Cx: Array, y: Array) -> Array:
    """Release the rows whose multiplier has the wrong sign, and add those that `Cx` violates."""
    held = jnp.where((sides * y > 0) | (qp.lower == qp.upper), sides, 0)
    return jnp.where(sides == 0, active_sides(qp, Cx), held)


def distance(qp: ScaledProgram, sides: Array, Cx: Array) -> Array:
    """Return how far each active row must move to reach its bound."""
    return jnp.where(sides == 0, 0, jnp.where(sides > 0, qp.upper, qp.lower) - Cx)


_LOOSE, _TIGHT, _FILTERED, _DONE = range(4)


class _Attempt(NamedTuple):
    """The latest solution `v`, and which way to try next.

    Attributes:
        largest, length: Of its residual.
    """

    way: Array
    v: Array
    largest: Array
    length: Array


def exact_solve(program: ScaledProgram, sides: Array, rounding: float) -> BlockSolve:
    """Return the solve on an active set that a derivative needs. It is its own transpose.

    Where dependent rows or flat directions leave a right-hand side without a solution, it gives
    the least-squares one of least norm. Rows that differ only by the data's `rounding` count as
    dependent. Where the solve fails, it gives NaN.

    It has three ways, which share their code. A loose factor adds no noise along a null space, a
    tight one bears bad conditioning, and filtering with the loose one removes a null space.
    """
    n = program.q.size
    eps = epsilon(program.q)
    # A factor with this regularisation magnifies rounding along a null space only to ε^0.65.
    loose = eps**0.35
    aim = eps**0.8

    def join(x: Array, y: Array) -> Array:
        return jnp.concatenate([x, jnp.where(sides == 0, 0, y)])

    def attempt(b: Array, last: _Attempt) -> _Attempt:
        qp = written_out(program)
        way = last.way
        on_x, on_y = (
            jnp.where(way == _TIGHT, tight, loose).astype(b.dtype)
            for tight in qp.solver.regularisation
        )
        factor = qp.factor(on_x, 1 / (softness(qp, sides) + on_y))

        def product(v: Array) -> Array:
            return join(qp.hessian(v[:n]) + qp.adjoint(v[n:]), qp.rows(v[:n]))

        def precondition(v: Array) -> Array:
            return join(*qp.solve(factor, v[:n], v[n:]))

        most = jnp.array([_QUICK_SOLVES, MOST_EXACT_SOLVES, 0], jnp.int32)[way]
        v = conjugate_residuals(product, b, tol=aim, max_iter=most, precondition=precondition)
        v = when(way == _FILTERED, lambda _: solve_by_filtering(product, precondition, b), v)
        residual = b - product(v)
        size, largest, squares, given = fold([v, residual], [residual**2, b**2])
        length = jnp.sqrt(squares)

        # The true residual may lag a little behind the ε^0.8 that the iteration aims at.
        needs_tight = (way == _LOOSE) & ~(largest <= eps**0.7)
        # A part of `b` in the null space sends the iteration along it, often by its size over ε.
        may_have_drifted = ~(squares <= aim**2 * given) | (size > _LONG)
        following = jnp.where(may_have_drifted & (way != _FILTERED), _FILTERED, _DONE)
        following = jnp.where(needs_tight, _TIGHT, following).astype(way.dtype)
        v = jnp.where(way == _FILTERED, _sounder(last, v, size, length, rounding), v)
        return _Attempt(following, v, largest, length)

    def solve(r: Array, t: Array) -> tuple[Array, Array]:
        b = jnp.concatenate([r, t])
        (size,) = fold([b])  # At size 1 the errors are relative.
        b = divide(b, size)
        untried = _Attempt(jnp.int32(_LOOSE), b, size, size)
        last = lax.while_loop(lambda last: last.way < _DONE, functools.partial(attempt, b), untried)
        v = size * last.v
        return v[:n], v[n:]

    return solve


def _sounder(long: _Attempt, short: Array, size: Array, left: Array, rounding: float) -> Array:
    """Choose between an iteration's solution and the filtered one, with its `size` and residual."""
    is_as_good = left <= 2 * long.length + _DATA_ROUNDINGS * rounding * (1 + size)
    # Nothing beats least squares on a singular system. So this one is only nearly so, and its
    # solution is long because it must be.
    is_regular = long.length < left / 10
    is_accurate = long.largest <= epsilon(left) ** 0.4
    is_accurate |= long.length < left * _NEARLY_SINGULAR_ERROR
    otherwise = jnp.where(is_regular, jnp.nan, short)
    return jnp.where(is_as_good, short, jnp.where(is_accurate, long.v, otherwise))


def if_unique(qp: ScaledProgram, sides: Array, rounding: float, y: Array) -> Array:
    """`y`, with NaN for the derivative of each multiplier that dependent inequalities leave open.

    The solve picks such a multiplier by no rule that has a slope. Dependent equalities alone get
    the multipliers of least norm, whose slope `exact_solve` gives.
    """
    return _marked(qp, sides, y, rounding)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _marked(qp: ScaledProgram, sides: Array, y: Array, rounding: float) -> Array:
    return y


@_marked.defjvp
def _mark(rounding: float, primals: Any, tangents: Any) -> tuple[Array, Array]:
    qp, sides, y = primals

    def find_open(none: Array) -> Array:
        """No `x` moves dependent rows by arbitrary amounts, so they keep a residual."""
        t = jnp.where(sides == 0, 0, probe_vector(y.size, y.dtype))
        x, _ = exact_solve(qp, sides, rounding)(jnp.zeros_like(qp.q), t)
        is_open = (sides != 0) & ~(jnp.abs(qp.rows(x) - t) <= epsilon(y) ** 0.25)
        return is_open & jnp.any(is_open & (qp.lower != qp.upper))

    def forward(_: Any, dy: Array) -> Array:
        return jnp.where(find_open(sides), jnp.nan, dy)

    def backward(_: Any, weights: Array) -> Array:
        is_used = weights != 0
        is_open = when(jnp.any(is_used), find_open, jnp.zeros_like(is_used))
        return jnp.where(is_open & is_used, jnp.nan, weights)

    return y, lax.custom_linear_solve(lambda dy: dy, tangents[2], forward, backward)
