"""The exponential cone: the closure of `y·exp(x/y) ≤ z` with `y > 0`.

Its boundary is made of the rays `(ρ, 1, e^ρ)`, with the outward normals `(1, 1 − ρ, −e^−ρ)`. A
point that projects onto the curved part lies in the plane of one ray and its normal, so the
projection is a search for `ρ`. See H. A. Friberg, "Projection onto the exponential cone: a
univariate root-finding problem", Optimization Methods and Software, 2023.
"""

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
    dot,
    find_root,
    solve_increasing,
    with_derivatives,
)
from osop_jax.core.arrays import divide, epsilon

# The sum of the ray and the normal at ρ = 0. It stands in for points that need no search.
_EASY = (1.0, 2.0, 0.0)


class Exponential(Triples):
    """So many exponential cones, and then so many of their duals."""

    def __init__(self, primal: int, dual: int) -> None:
        super().__init__(np.arange(primal + dual) >= primal)

    def batches(self, first: int) -> list[Batch]:
        return [ExponentialBatch(self, first)]

    def decompose(self, v: Triple) -> tuple[Triple, Triple]:
        x, y, z = v
        inside, polar, flat = _regions(v)
        frame = _frame(_ratio(choose(inside | polar | flat, _EASY, v)))
        along_ray, along_normal = _coordinates(v, frame)
        point: Triple = [along_ray * entry for entry in frame.ray]
        rest: Triple = [along_normal * entry for entry in frame.normal]
        point = choose(flat, (x, 0, jnp.maximum(z, 0)), point)
        rest = choose(flat, (0, y, jnp.minimum(z, 0)), rest)
        point = choose(inside, v, choose(polar, (0, 0, 0), point))
        rest = choose(polar, v, choose(inside, (0, 0, 0), rest))
        return point, rest

    def jacobian(self, v: Triple) -> Sequence[Triple]:
        """It keeps the ray, drops the normal, and shrinks what is across both."""
        inside, polar, flat = _regions(v)
        straight = inside | polar | flat
        kept = (inside | (flat & (v[0] < 0)), inside, inside | (flat & (v[2] > 0)))
        v = choose(straight, _EASY, v)
        rho = with_derivatives(lambda rho: dot(v, _frame(rho).across), _ratio(lax.stop_gradient(v)))
        frame = _frame(rho)
        along_ray, along_normal = _coordinates(v, frame)
        ray_motion = along_ray * frame.ray_turn
        shrink = divide(ray_motion, ray_motion + along_normal * frame.normal_turn)
        ray_weight = 1 / dot(frame.ray, frame.ray)
        across_weight = shrink / dot(frame.across, frame.across)

        def entry(i: int, j: int) -> Array:
            curved = ray_weight * frame.ray[i] * frame.ray[j]
            curved += across_weight * frame.across[i] * frame.across[j]
            return jnp.where(straight, kept[i].astype(rho.dtype) if i == j else 0, curved)

        return [[entry(i, j) for j in range(3)] for i in range(3)]


def _regions(v: Triple) -> tuple[Array, Array, Array]:
    """Whether a point is in the cone, in its polar, or nearest to the face where `y = 0`."""
    x, y, z = lax.stop_gradient(v)
    inside = (y > 0) & (y * jnp.exp(x / y) <= z)
    polar = (x > 0) & (x * jnp.exp(y / x - 1) <= -z)
    return inside, polar, (x <= 0) & (y <= 0)


class _Frame(NamedTuple):
    """Three orthogonal directions at some `ρ`, scaled so that no exponential overflows."""

    ray: Triple
    normal: Triple
    across: Triple
    ray_turn: Array
    """How fast the ray moves against `across` as `ρ` grows."""
    normal_turn: Array


def _frame(rho: Array) -> _Frame:
    decay = jnp.exp(jnp.where(rho > 0, -rho, rho))
    # Their ratio `up / down` is `e^ρ`, and the larger is 1.
    up = jnp.where(rho > 0, 1, decay)
    down = jnp.where(rho > 0, decay, 1)
    return _Frame(
        ray=(rho * down, down, up),
        normal=(up, (1 - rho) * up, -down),
        across=((rho - 1) * up**2 - down**2, up**2 + rho * down**2, (rho - rho**2 - 1) * decay),
        ray_turn=down * (down**2 + up**2 * ((rho - 1) ** 2 + 1)),
        normal_turn=up * (up**2 + down**2 * (rho**2 + 1)),
    )


def _coordinates(v: Triple, frame: _Frame) -> tuple[Array, Array]:
    """The multiples of the ray and of the normal that sum to `v`."""
    along_ray = dot(v, frame.ray) / dot(frame.ray, frame.ray)
    along_normal = dot(v, frame.normal) / dot(frame.normal, frame.normal)
    return jnp.where(along_ray < 0, 0, along_ray), jnp.where(along_normal < 0, 0, along_normal)


def _ratio(v: Triple) -> Array:
    """The `ρ` at which `v` has no part across the frame, and no negative coordinate in it.

    For either sign of `ρ`, that part is `a(t) − b(t)·e^−2t − c(t)·e^−t` in `t = |ρ|`, up to its
    sign. Here `a` and `b` are linear, and both are positive at the root that is wanted.
    """
    x, y, z = v
    eps = epsilon(x)
    # If `a` and `b` are positive at 0, the part there gives the sign. Otherwise they give it.
    positive = (x > 0) & ((y <= x) | (y - 2 * x < z))
    sign = jnp.where(positive, 1, -1).astype(x.dtype)
    a0 = jnp.where(positive, y - x, x)
    a1 = jnp.where(positive, x, y)
    b0 = jnp.where(positive, x, y - x)
    b1 = jnp.where(positive, -y, -x)
    c0 = sign * z

    def expand(t: Array) -> Expansion:
        decay = jnp.exp(-t)
        b = b0 + b1 * t
        c = c0 * (t * (t - sign) + 1)
        c1 = c0 * (2 * t - sign)
        value = a0 + a1 * t - decay * (b * decay + c)
        slope = a1 + decay * ((2 * b - b1) * decay + c - c1)
        curvature = -decay * (4 * (b - b1) * decay + c - 2 * c1 + 2 * c0)
        return Expansion(value, slope, curvature, 0.0)

    # Past 1/ε the frame no longer turns, to within rounding.
    lower = jnp.clip(-a0 / a1, 0, 1 / eps)
    # The root passes `lower` by about 1 at most, unless `c` outweighs `a` up to there.
    excess = jnp.log(jnp.clip(c0 / a1, 1, eps**-2))
    guess = excess + jnp.log1p(excess)
    upper = jnp.maximum(lower, 2 * guess - excess) + 4
    upper = jnp.where(b1 < 0, jnp.clip(-b0 / b1, lower, upper), upper)
    return sign * find_root(expand, jnp.clip(guess, lower, upper), lower, upper)


class ExponentialBatch(TripleBatch):
    """Exponential cones and their duals, with the barrier `−log(y·log(z/y) − x) − log(yz)`."""

    def centre(self) -> np.ndarray:
        """The points that equal their own shadow."""
        of_dual = [-0.8278383991, 0.8051020016, 1.2909277099]
        of_primal = [-1.0513839453, 0.5564096195, 1.2589678848]
        return np.where(self.group.is_dual[:, None], of_dual, of_primal)

    def _barrier(self, u: Triple) -> Array:
        x, y, z = u
        return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)

    def _conjugate(self, w: Triple) -> Triple:
        depth = 1 - w[1] / w[0] + jnp.log(-w[2] / w[0])  # It is 0 on the boundary.
        p = solve_increasing(lambda p: p + jnp.log1p(p), depth, depth / 2)
        y = -1 / (w[0] * p)
        z = (1 + 1 / p) / w[2]
        return [y * jnp.log(z / y) + 1 / w[0], y, z]

    def _to_cone(self, v: Triple) -> Triple:
        return [v[0] - v[1], -v[0], v[2]]

    def _to_dual(self, v: Triple) -> Triple:
        return [-v[1], -v[0] - v[1], v[2]]
