"""The power cone `x^α·y^(1−α) ≥ |z|` with `x, y ≥ 0`.

The projection keeps a share of `z`, and its other two entries follow from that share in closed
form. See L. T. K. Hien, "Differential properties of Euclidean projection onto power cone",
Mathematical Methods of Operations Research, 2015. The share may be extremely near 0 or 1, so the
search is for its logit. All lengths in it are in units of `|z|`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.cones.base import Batch
from osop_jax.cones.triples import (
    Expansion,
    Triple,
    TripleBatch,
    Triples,
    choose,
    find_root,
    solve_increasing,
    with_derivatives,
)
from osop_jax.core.arrays import epsilon

Pair = Sequence[Array]


class Power(Triples):
    """One cone for each exponent `α`. A negative one means the dual of the cone for `−α`."""

    def __init__(self, exponents: Sequence[float]) -> None:
        super().__init__(np.array(exponents) < 0)
        self.alpha = np.abs(exponents)

    def batches(self, first: int) -> list[Batch]:
        return [PowerBatch(self, first)]

    def decompose(self, v: Triple) -> tuple[Triple, Triple]:
        x, y, z = v
        problem, inside, polar = self._problem(v)
        split = _split(problem, _logit(problem))
        x_gap, y_gap = (abs(z) * side.gap for side in split.sides)
        point: Triple = (jnp.maximum(x, 0) + x_gap, jnp.maximum(y, 0) + y_gap, split.kept * z)
        rest: Triple = (jnp.minimum(x, 0) - x_gap, jnp.minimum(y, 0) - y_gap, split.lost * z)
        point = choose(inside, v, choose(polar, (0, 0, 0), point))
        rest = choose(polar, v, choose(inside, (0, 0, 0), rest))
        return point, rest

    def jacobian(self, v: Triple) -> Sequence[Triple]:
        problem, inside, polar = self._problem(v)
        logit = _logit(lax.stop_gradient(problem))
        logit = with_derivatives(lambda logit: _expand(problem, logit).value, logit)
        split = _split(problem, logit)
        kept, lost, sides = split
        elasticity, slope = _rates(split)
        coupling = kept * lost / slope
        pull = [side.exponent / side.spread for side in sides]
        # This is the sign of `z`, but passes smoothly through zero.
        sign = v[2] / _height(v[2])

        def curved(i: int, j: int) -> Array:
            if i == j == 2:
                return kept * elasticity / slope
            if 2 in (i, j):
                return sign * coupling * pull[min(i, j)]
            shared = (lost - kept) * coupling * pull[i] * pull[j]
            return shared + sides[i].point / sides[i].spread if i == j else shared

        def entry(i: int, j: int) -> Array:
            straight = inside.astype(kept.dtype) if i == j else 0
            return jnp.where(inside | polar, straight, curved(i, j))

        return [[entry(i, j) for j in range(3)] for i in range(3)]

    def _problem(self, v: Triple) -> tuple["_Problem", Array, Array]:
        """The search's data, and whether the point is in the cone or in its polar instead."""
        x, y, z = v
        # An exponent of 0 would meet `log 0`. One of ε gives the same cone to within rounding.
        shares = (self.alpha, 1 - self.alpha)
        a, b = (jnp.asarray(np.maximum(share, epsilon(z)), z.dtype) for share in shares)
        entries = (x / _height(z), y / _height(z))
        log_x, log_y = (jnp.log(abs(lax.stop_gradient(entry))) for entry in entries)
        log_mean = a * log_x + b * log_y
        inside = (x > 0) & (y > 0) & ((log_mean >= 0) | (z == 0))
        in_polar = log_mean >= a * jnp.log(a) + b * jnp.log(b)
        polar = (x <= 0) & (y <= 0) & (in_polar | (z == 0))
        # Points that need no search are given one whose logit is 0.
        easy = ((1 - a) / 2, (1 - b) / 2)
        return _Problem((a, b), choose(inside | polar, easy, entries)), inside, polar


def _height(z: Array) -> Array:
    """`|z|`, raised to a floor below rounding that keeps two derivatives in float32's range."""
    floor = epsilon(z) ** 1.25
    return jnp.where(abs(z) > floor, abs(z), floor)


class _Problem(NamedTuple):
    exponents: Pair
    entries: Pair
    """`x` and `y`."""


class _Side(NamedTuple):
    """`x` or `y` as `point − rest`: both positive, with the product `exponent·kept·lost`."""

    exponent: Array
    point: Array
    rest: Array
    gap: Array
    """The smaller of the two."""
    spread: Array
    """Their sum."""


class _Split(NamedTuple):
    kept: Array
    """The share of `z` in the projection."""
    lost: Array
    sides: Sequence[_Side]


def _split(problem: _Problem, logit: Array) -> _Split:
    odds = jnp.exp(logit)
    lost = 1 / (1 + odds)
    kept = odds * lost

    def side(exponent: Array, entry: Array) -> _Side:
        product = exponent * kept * lost
        spread = jnp.sqrt(entry**2 + 4 * product)
        larger = (spread + jnp.where(entry > 0, entry, -entry)) / 2
        gap = product / larger
        point = jnp.where(entry > 0, larger, gap)
        rest = jnp.where(entry > 0, gap, larger)
        return _Side(exponent, point, rest, gap, spread)

    return _Split(kept, lost, list(map(side, problem.exponents, problem.entries)))


def _rates(split: _Split) -> tuple[Array, Array]:
    """The elasticity of the weighted mean in `kept·lost`, and the slope of `_expand`."""
    x, y = split.sides
    elasticity = x.exponent * x.rest / x.spread + y.exponent * y.rest / y.spread
    # This is one minus the elasticity, free of cancellation.
    complement = x.exponent * x.point / x.spread + y.exponent * y.point / y.spread
    return elasticity, split.kept * elasticity + split.lost * complement


def _expand(problem: _Problem, logit: Array) -> Expansion:
    """The logarithm of `|z| / (x^α·y^(1−α))` at the point for a logit. It rises with the logit."""
    split = _split(problem, logit)
    kept, lost, sides = split
    logs = [side.exponent * jnp.log(side.point / kept) for side in sides]
    elasticity, slope = _rates(split)
    bends = [s.exponent * (s.point / s.spread) * (s.rest / s.spread) for s in sides]
    bends = [bend * (s.point - s.rest) / s.spread for bend, s in zip(bends, sides, strict=True)]
    curvature = kept * lost * (2 * elasticity - 1) - (lost - kept) ** 2 * (bends[0] + bends[1])
    noise = 2 * epsilon(logit) * (1 + abs(logs[0]) + abs(logs[1]))
    return Expansion(-logs[0] - logs[1], slope, curvature, noise)


def _logit(problem: _Problem) -> Array:
    start = jnp.zeros_like(problem.entries[0])
    # A share below ε² moves no entry by more than ε.
    limit = jnp.full_like(start, -2 * np.log(epsilon(start)))
    return find_root(lambda logit: _expand(problem, logit), start, -limit, limit)


class PowerBatch(TripleBatch):
    """Power cones and their duals, with Chares's barrier."""

    def __init__(self, group: Power, first: int) -> None:
        super().__init__(group, first)
        alpha = group.alpha
        self.has_barrier = bool(np.all((alpha > 0) & (alpha < 1)))
        # The two exponents at the ends are moved in, which `is_strict` does not mind.
        self.alpha = np.where((alpha > 0) & (alpha < 1), alpha, np.clip(alpha, 1e-6, 1 - 1e-6))

    def _exponents(self, like: Array) -> tuple[Array, Array]:
        return jnp.asarray(self.alpha, like.dtype), jnp.asarray(1 - self.alpha, like.dtype)

    def centre(self) -> np.ndarray:
        """The points that equal their own shadow."""
        return np.sqrt(np.stack([1 + self.alpha, 2 - self.alpha, 0 * self.alpha], axis=1))

    def _barrier(self, u: Triple) -> Array:
        alpha, beta = self._exponents(u[0])
        log_x = jnp.log(u[0])
        log_y = jnp.log(u[1])
        room = jnp.exp(2 * (alpha * log_x + beta * log_y)) - u[2] ** 2
        return -jnp.log(room) - beta * log_x - alpha * log_y

    def _conjugate(self, w: Triple) -> Triple:
        alpha, beta = self._exponents(w[0])
        log_mean = alpha * jnp.log(w[0] / alpha) + beta * jnp.log(w[1] / beta)
        # It is 0 on the boundary. Beyond the limit, the last entry is lost in rounding.
        depth = jnp.minimum(2 * (log_mean - jnp.log(jnp.abs(w[2]))), -math.log(epsilon(alpha)))

        def growth(r: Array) -> Array:
            first = alpha * jnp.log1p(r * (1 + alpha) / (2 * alpha))
            second = beta * jnp.log1p(r * (1 + beta) / (2 * beta))
            return jnp.expm1(2 * (first + second) - jnp.log1p(r))

        target = jnp.expm1(depth)
        p = 1 / solve_increasing(growth, target, target / 2)
        x = (2 * alpha * p + 1 + alpha) / w[0]
        y = (2 * beta * p + 1 + beta) / w[1]
        room = jnp.exp(2 * (alpha * jnp.log(x) + beta * jnp.log(y))) / (1 + p)
        return [x, y, -w[2] * room / 2]

    def _to_cone(self, v: Triple) -> Triple:
        alpha, beta = self._exponents(v[0])
        return [v[0] / alpha, v[1] / beta, v[2]]

    def _to_dual(self, v: Triple) -> Triple:
        alpha, beta = self._exponents(v[0])
        return [v[0] * alpha, v[1] * beta, v[2]]
