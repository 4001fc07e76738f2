"""What the exponential and power cones share: three rows, a dual like the cone, and root searches.

For Newton's steps each is described by the barrier of a standard cone, and a symmetric map `B` that
takes the dual of that cone to the cone itself. The scaling and the corrector follow J. Dahl and
E. D. Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization", Mathematical Programming, 2022.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.control import while_in_blocks
from osop_jax.cones.base import Batch, Blocks, Group, Linear, Move, ScaledPair, root_stiffness
from osop_jax.core.arrays import divide, epsilon

# Bisection alone would reach the precision of float64 in so many steps.
_MAX_STEPS = 64
# At third order, these many take a fair start to rounding.
_USUAL_STEPS = 6
# A barrier's scalar equation is nearly linear in a logarithm, so Newton's method needs few steps.
_NEWTON_STEPS = 4


class Expansion(NamedTuple):
    """A function at a point."""

    value: Array
    slope: Array
    curvature: Array
    noise: Array | float
    """How far rounding may have moved the value."""


class _Search(NamedTuple):
    x: Array
    below: Array
    """The greatest point seen to lie below the root."""
    above: Array
    done: Array
    steps: Array


def find_root(
    expand: Callable[[Array], Expansion], start: Array, lower: Array, upper: Array
) -> Array:
    """Where each function turns from negative to positive, or the limit nearest to that.

    A step goes to the root of the model `a + b·exp(c·x)` that matches two derivatives. That is of
    third order like Halley's, and exact on the exponential tails where Newton's method creeps.
    A step that leaves the bracket gives way to bisection.
    """
    # At third order, a step this short leaves an error below rounding.
    short = epsilon(start) ** (1 / 3) / 8

    def step(search: _Search) -> _Search:
        x = search.x
        value, slope, curvature, noise = expand(x)
        below = jnp.where(value < 0, x, search.below)
        above = jnp.where(value < 0, search.above, x)
        newton = -value / slope
        bend = newton * curvature / slope
        # The model has no root if `bend ≤ −1`, and then twice Newton's step is a modest guess.
        stretch = jnp.where(bend > -1, jnp.log1p(bend) / bend, 2)
        move = newton * jnp.where(bend == 0, 1, stretch)
        proposal = jnp.clip(x + move, lower, upper)
        arrived = (slope > 0) & (jnp.abs(proposal - x) <= short)
        bracketed = (slope > 0) & (below < proposal) & (proposal < above)
        middle = (jnp.maximum(below, lower) + jnp.minimum(above, upper)) / 2
        following = jnp.where(arrived | bracketed, proposal, middle)
        # Written so that a NaN ends the search too.
        stays = search.done | ~(jnp.abs(value) > noise) | (following == x)
        x = jnp.where(stays, x, following)
        return _Search(x, below, above, stays | arrived, search.steps + 1)

    def unfinished(search: _Search) -> Array:
        return ~jnp.all(search.done) & (search.steps < _MAX_STEPS)

    far = jnp.full_like(start, jnp.inf)
    first = _Search(start, -far, far, jnp.zeros_like(start, bool), jnp.zeros((), jnp.int32))
    return while_in_blocks(unfinished, step, first, _USUAL_STEPS).x


def solve_increasing(function: Callable[[Array], Array], target: Array, start: Array) -> Array:
    """The positive root of `function(r) = target`, by Newton's method on both logarithms."""

    def improve(_: Array, r: Array) -> Array:
        value, slope = jax.jvp(function, (r,), (r,))
        return r * jnp.exp(jnp.log(target / value) * value / slope)

    return lax.fori_loop(0, _NEWTON_STEPS, improve, start)


def with_derivatives(residual: Callable[[Array], Array], root: Array) -> Array:
    """A root of an entrywise function, with its derivatives in all that the function captures."""

    def divide_by_slope(linear: Callable[[Array], Array], b: Array) -> Array:
        slope = linear(jnp.ones_like(b))
        return b / jnp.where(slope == 0, jnp.inf, slope)

    return lax.custom_root(residual, root, lambda _, found: found, divide_by_slope)


# Nearer to the central path than this, the second secant equation is mostly rounding.
_CENTRAL = 1e-4
# Four sweeps of Jacobi's rotations diagonalise a matrix of order three to rounding.
_ROTATIONS = 12
# The search for a step's length gives up below this.
_SHORTEST = 1e-4
# These many trials bring a step down to a third, and few steps are shorter.
_USUAL_TRIALS = 8

Triple = Sequence[Array]
"""The three coordinates, each with one entry for each cone."""


class Triples(Group):
    """Cones of three rows. One batch serves a cone and its dual, by Moreau's decomposition.

    Args:
        is_dual: For each cone, whether the dual is meant.
    """

    def __init__(self, is_dual: np.ndarray) -> None:
        self.is_dual = is_dual
        self.lengths = np.full(is_dual.size, 3)

    @abc.abstractmethod
    def decompose(self, v: Triple) -> tuple[Triple, Triple]:
        """The projections onto the cone and onto its polar, for entries of at most about 1."""

    @abc.abstractmethod
    def jacobian(self, v: Triple) -> Sequence[Triple]:
        """The rows of the first one's Jacobian."""

    def nearest(self, v: Array, dual: bool) -> Array:
        is_dual = self.is_dual != dual
        unit, scaled = _normalised(v, is_dual)
        pairs = zip(*self.decompose(scaled), strict=True)
        point = [unit * jnp.where(is_dual, -polar, primal) for primal, polar in pairs]
        return jnp.stack(point, axis=1).ravel()

    def linearize(self, v: Array) -> Linear:
        _, scaled = _normalised(v, self.is_dual)
        J = jnp.stack([jnp.stack(row, axis=1) for row in self.jacobian(scaled)], axis=1)
        J = jnp.where(self.is_dual[:, None, None], jnp.eye(3, dtype=v.dtype)[None] - J, J)
        return lambda direction: jnp.sum(J * direction.reshape(-1, 1, 3), axis=2).ravel()


def _normalised(v: Array, negated: np.ndarray) -> tuple[Array, Triple]:
    """Each cone's largest entry, and its coordinates in that unit."""
    x, y, z = jnp.unstack(v.reshape(-1, 3), axis=1)
    largest = lax.stop_gradient(jnp.maximum(jnp.maximum(abs(x), abs(y)), abs(z)))
    # Both the unit and its reciprocal must be normal numbers, unless an entry is not finite.
    tiny = float(jnp.finfo(v.dtype).tiny)
    unit = jnp.where(largest == 0, 1, jnp.clip(largest, tiny, 1 / tiny))
    unit = jnp.where(jnp.isfinite(largest), unit, jnp.nan)
    # Not a division: a compiler may merge that with later ones, into products that overflow.
    factor = jnp.where(negated, -1, 1).astype(v.dtype) / unit
    return unit, (x * factor, y * factor, z * factor)


def dot(a: Triple, b: Triple) -> Array:
    """The inner product for each cone."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def choose(condition: Array, chosen: Sequence[Array | float], other: Triple) -> Triple:
    """`jnp.where` on each coordinate."""
    return [jnp.where(condition, a, b) for a, b in zip(chosen, other, strict=True)]


def _split(V: Array) -> Triple:
    return list(jnp.unstack(V, axis=-1))


def _stack(v: Triple) -> Array:
    return jnp.stack(v, axis=-1)


def _plus(a: Triple, factor: Array, b: Triple) -> Triple:
    return [p + factor * q for p, q in zip(a, b, strict=True)]


def _cross(a: Triple, b: Triple) -> Triple:
    return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]


def _perpendicular(s: Triple, y: Triple) -> Triple:
    """A vector across `s`, and across `y` too unless the two are nearly parallel."""
    both = _cross(s, y)
    is_clear = dot(both, both) > dot(s, y) ** 2 / 100
    # Where they are, `s` is deep in its cone, and so its second entry is not zero.
    return choose(is_clear, both, [s[1], -s[0], jnp.zeros_like(s[0])])


def _along(function: Callable[[Triple], Triple], at: Triple, direction: Triple) -> Triple:
    return jax.jvp(function, (list(at),), (list(direction),))[1]


class _Kept(NamedTuple):
    """A pair with its own `μ`, and the middle column of `μTFTᵀ` for the barrier's Hessian `F`."""

    S: Array
    Y: Array
    mu: Array
    middle: Array


class TripleBatch(Batch):
    """Cones of three rows, some of which are the duals of their standard cone."""

    def __init__(self, group: Triples, first: int) -> None:
        self.rows = first + np.arange(group.lengths.sum()).reshape(-1, 3)
        self.degree = self.rows.size
        self.group = group

    def _barrier(self, u: Triple) -> Array:
        """The standard cone's. It is finite just in the interior."""
        raise NotImplementedError

    def _conjugate(self, w: Triple) -> Triple:
        """The point at which the barrier's gradient is `−w`."""
        raise NotImplementedError

    def _to_cone(self, v: Triple) -> Triple:
        """`B v`."""
        raise NotImplementedError

    def _to_dual(self, v: Triple) -> Triple:
        """`B⁻¹v`."""
        raise NotImplementedError

    def _unless_dual(self, change: Callable[[Triple], Triple], v: Triple) -> Triple:
        """A dual cone's multiplier is in the standard cone already, and its slack in the dual."""
        is_dual = self.group.is_dual
        return choose(jnp.asarray(is_dual), v, change(v)) if is_dual.any() else change(v)

    def _dual_barrier(self, y: Triple) -> Array:
        return self._barrier(self._unless_dual(self._to_cone, y))

    def _shadow(self, y: Triple) -> Triple:
        return jax.grad(lambda y: -jnp.sum(self._dual_barrier(y)))(list(y))

    def _barriers(self, S: Array, Y: Array) -> Array:
        """One for `s` and one for `y`, stacked. Each is finite just inside its cone."""
        s = self._to_cone(self._unless_dual(self._to_dual, _split(S)))
        y = self._unless_dual(self._to_cone, _split(Y))
        return self._barrier([jnp.stack(pair) for pair in zip(s, y, strict=True)])

    def shadow(self, Y: Array) -> Array:
        return _stack(self._shadow(_split(Y)))

    def scale(self, S: Array, Y: Array) -> ScaledPair:
        s = _split(S)
        y = _split(Y)
        gap = dot(s, y)
        mu = gap / 3
        shadow_s, hessian = jax.linearize(self._shadow, y)
        conjugate = self._conjugate(self._unless_dual(self._to_dual, s))
        off_s = _plus(s, -mu, shadow_s)
        off_y = _plus(y, -mu, self._unless_dual(self._to_dual, conjugate))

        # On the central path, any direction across `s` and its image under the Hessian will do.
        rounding = 100 * epsilon(S) * jnp.sqrt(dot(s, s) * dot(y, y))
        off_centre = dot(off_s, off_y) > _CENTRAL * gap + rounding
        off_y = choose(off_centre, off_y, _perpendicular(s, y))
        image = [-mu * entry for entry in hessian(off_y)]
        off_s = choose(off_centre, off_s, image)

        # The rows of the root are orthonormal in the metric that meets both secant equations.
        last = _cross(s, off_s)
        squares = gap, dot(off_s, off_y), -mu * dot(last, hessian(last))
        rows = jnp.stack([Y, _stack(off_y), _stack(last)], axis=1)
        root = Blocks(rows * lax.rsqrt(_stack(squares))[:, :, None])
        middle = root.apply(_stack(image)) * lax.rsqrt(squares[1])[:, None]
        return ScaledPair(
            root, root.apply(S), root.apply(_stack(shadow_s)), _Kept(S, Y, mu, middle)
        )

    def follow(self, at: ScaledPair, move: Move) -> tuple[Array, Array]:
        S, Y, mu, middle = at.kept

        def too_long(length: Array) -> Array:
            barriers = self._barriers(S + length * move.s, Y + length * move.y)
            return ~jnp.all(jnp.isfinite(barriers)) & (length > _SHORTEST)

        def shorten(length: Array) -> Array:
            """Finely at first, since the last steps of a solve are nearly whole."""
            return length - jnp.minimum(1.01 - length, length / 4)

        length = while_in_blocks(too_long, shorten, jnp.ones((), S.dtype), _USUAL_TRIALS)

        # The corrector needs `F⁻¹ds`. Solve with `μTFTᵀ`, which is the identity but for `middle`.
        a, b, c = _split(middle)
        first, second, last = _split(mu[:, None] * at.root.apply(move.s))
        second = (second - a * first - c * last) / jnp.maximum(b - a**2 - c**2, epsilon(S) * b)
        pulled = _split(at.root.transposed(_stack([first - a * second, second, last - c * second])))
        third = _along(lambda y: _along(self._shadow, y, pulled), _split(Y), _split(move.y))
        rate = jnp.where(length > _SHORTEST, 1 / length, jnp.inf)
        return rate, at.root.apply(_stack(third)) / 2

    def linearize(self, V: Array, softness: float) -> Blocks:
        jacobian = self.group.linearize(V.ravel())
        columns = [
            jacobian(jnp.broadcast_to(e, V.shape).ravel()) for e in jnp.eye(3, dtype=V.dtype)
        ]
        values, vectors = _eigenpairs([_split(column.reshape(V.shape)) for column in columns])
        return Blocks(root_stiffness(values, softness)[:, :, None] * vectors)

    def is_strict(self, S: Array, Y: Array, margin: Array) -> Array:
        centre = jnp.asarray(self.centre(), S.dtype)
        inside = jnp.isfinite(self._barriers(S - margin * centre, Y - margin * centre))
        on_both_boundaries = jnp.minimum(jnp.abs(S).max(axis=1), jnp.abs(Y).max(axis=1)) > margin
        return inside[0] | inside[1] | on_both_boundaries


def _eigenpairs(J: list[Triple]) -> tuple[Array, Array]:
    """The eigenvalues of symmetric matrices, and their vectors as rows, by Jacobi's rotations."""

    def rotate(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Clear the entry (0, 1), and then renumber the axes so that the next pair comes first."""
        (a, b, c, ab, ac, bc), (u, v, w) = carry
        spread = (b - a) / 2
        span = jnp.abs(spread) + jnp.sqrt(spread**2 + ab**2)
        tangent = divide(jnp.where(spread < 0, -ab, ab), span)
        cos = lax.rsqrt(1 + tangent**2)
        sin = tangent * cos
        diagonal = b + tangent * ab, c, a - tangent * ab
        others = sin * ac + cos * bc, jnp.zeros_like(ab), cos * ac - sin * bc
        return jnp.stack([*diagonal, *others]), jnp.stack([sin * u + cos * v, w, cos * u - sin * v])

    entries = jnp.stack([J[0][0], J[1][1], J[2][2], J[0][1], J[0][2], J[1][2]])
    axes = jnp.broadcast_to(jnp.eye(3, dtype=entries.dtype)[:, :, None], (3, 3, entries.shape[1]))
    entries, axes = lax.fori_loop(0, _ROTATIONS, rotate, (entries, axes))
    return entries[:3].T, axes.transpose(2, 0, 1)
