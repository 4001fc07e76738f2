"""Proofs that a program has no solution.

On such a program the iterates run away along a ray, so the change between two of them is the
candidate. Each equation of a ray must hold to near the rounding of its own terms, which does not
depend on any units. And the ray must still prove its claim far beyond the program's own size.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.cones import Cones
from osop_jax.cones.geometry import geometry_of
from osop_jax.core.arrays import divide, epsilon
from osop_jax.linalg.vectors import fold
from osop_jax.programs.data import Data
from osop_jax.programs.scaled import PrimalDual, ScaledProgram, Scaling

# A slope, a curvature or an entry of a projection is zero up to this many roundings of its terms.
_ZERO_ROUNDINGS = 32
# Rounding the data, and the arithmetic that made it, bends a ray by so many of its epsilons.
_DATA_ROUNDINGS = 2
# In straightening a ray: a curvature above float32's rounding, and a weight on rows far above Q's.
_FLAT = 1e-5
_LEVEL = 1e3


class Findings(NamedTuple):
    """Whether `ray.y` proves infeasibility, and whether the cost falls for ever along `ray.x`."""

    infeasible: Array
    falls: Array
    ray: PrimalDual


class Limits(NamedTuple):
    """What a ray is held to.

    Attributes:
        exact: The share of its terms that an equation may miss by.
        bend: Likewise for `Qd = 0`. Rounded rows turn a ray, but its curvature must still be zero.
        zero: The share of its terms up to which a slope or a curvature is zero.
        far: The distance, in equilibrated units, over which the ray must prove its claim.
        noises: For each attempt, the share of the largest entry below which one is dropped.
        lift_share: The share of `far` over which `Qd` must not undo the claim.
    """

    exact: float
    bend: float
    zero: float
    far: float
    noises: tuple[float, ...]
    lift_share: float = 1.0


def limits_for(data: Data, rounding: float, iterative: bool) -> Limits:
    """Ask what a regularised solve reliably gives, or what the data's `rounding` leaves."""
    eps = epsilon(data.q)
    exact = 1e-5 if data.q.dtype == jnp.float32 else 1e-8 if iterative else 1e-11
    bent = _DATA_ROUNDINGS * rounding
    zero = max(_ZERO_ROUNDINGS * eps, bent)
    if bent > exact and not data.region.is_curved:
        return Limits(bent, bent**0.6, zero, rounding**-0.3, (exact, bent**0.75))
    # Along a curved cone, what has no share in the proof fades only as the root of the error.
    noises = (exact, exact**0.25) if data.cones.size else (exact,)
    far = eps**-0.4  # 2e6 units, and 600 in float32.
    if bent > exact:  # A curved cone's rows must be exact, but `Q` is as rounded as in any program.
        return Limits(exact, bent**0.6, zero, far, noises, rounding**-0.3 / far)
    return Limits(exact, exact, zero, far, noises)


def search(data: Data, units: Scaling, move: PrimalDual, x: Array, limits: Limits) -> Findings:
    """Make rays of a move that ended at `x`, and test them."""

    def attempt(noise: float | Array) -> Findings:
        d, rows, slack = _rays(data, units, move, noise)
        infeasible, y = _infeasibility(data, units, rows, x, limits)
        falls, slack = _unboundedness(data, units, d, slack, limits)
        return Findings(infeasible, falls, PrimalDual(d, y, slack))

    if len(limits.noises) == 1:
        return attempt(*limits.noises)
    both = lax.map(attempt, jnp.array(limits.noises, x.dtype))
    first, second = (jax.tree.map(lambda v, k=k: v[k], both) for k in range(2))
    ray = select(first.falls, first.ray, second.ray)
    ray = ray._replace(y=jnp.where(first.infeasible, first.ray.y, second.ray.y))
    return Findings(first.infeasible | second.infeasible, first.falls | second.falls, ray)


def straightened(program: ScaledProgram, x: Array, distance: Array) -> Array:
    """Return the nearest move to a far `x` that is flat, and level on the rows that could stop it.

    Rounded data bends a ray, so that the iterates come to rest far along it, and their moves show
    nothing. This is a step of inverse iteration from where they are, `distance` units out.
    """
    columns = program.scaling.columns
    direction = x / (columns * distance)
    Cd = program.rows(direction)
    moves = program.region.recession_cone()
    # A level row shows only where the ray began, which is a few units from the origin.
    could_stop = jnp.minimum(Cd - moves.lower, moves.upper - Cd) < 3 / distance
    factor = program.factor(_FLAT, jnp.where(could_stop, _LEVEL, _FLAT**2))
    return columns * program.solve(factor, _FLAT * direction, jnp.zeros_like(Cd))[0]


def _cleaned(ray: Array, units: Array, noise: float | Array) -> Array:
    """Return the ray at size one in those units, without the entries that are only noise.

    What is left is tested as it stands, so dropping too much can only lose a proof.
    """
    (size,) = fold([ray / units])
    ray = divide(ray, size)
    return jnp.where(jnp.abs(ray) > noise * units, ray, 0)


def _rays(
    data: Data, units: Scaling, move: PrimalDual, noise: float | Array
) -> tuple[Array, Array, Array | None]:
    """Return a move `d` within the bounds, normal multipliers of the rows, and a slack for `Ad`."""
    m = data.A.shape[0]
    region = data.region
    moves = region.recession_cone()
    d = _cleaned(jnp.clip(move.x, moves.lower[m:], moves.upper[m:]), units.columns, noise)
    y = _cleaned(region.signed(move.y)[:m], units.rows, noise)
    if not region.is_curved:
        return d, y, None
    wanted_slack, wanted_y, rows = (v[: data.cones.size] for v in (-data.A.apply(d), y, units.rows))
    factors = jnp.stack([rows, 1 / rows])
    both = factors * jnp.stack([wanted_slack, -wanted_y])
    slack, outside = jax.vmap(data.cones.project)(both) / factors
    # Where the move points away from the dual cone, this sum is all rounding, and in no cone.
    normal = wanted_y + outside
    normal = jnp.where(
        jnp.abs(normal) > _ZERO_ROUNDINGS * epsilon(y) * jnp.abs(wanted_y), normal, 0
    )
    y = region.join(y, _tidied(data.cones, normal, wanted_y, rows))
    return d, y, _tidied(data.cones, slack, wanted_slack, 1 / rows)


def _tidied(cones: Cones, projected: Array, wanted: Array, units: Array) -> Array:
    """Remove what eigendecompositions leave of rounding in a projection.

    A diagonal entry that vanishes takes its whole row along. Otherwise `[[0, ε], [ε, 1]]` would
    pass for semidefinite, and a solution of size `1/ε` for none.
    """
    if not cones.psd_orders:
        return projected
    rows = cones.psd_rows
    axes = geometry_of(cones).axes
    diagonals = axes.first[rows] - rows.start, axes.second[rows] - rows.start
    rounding = _ZERO_ROUNDINGS * epsilon(units) * units[rows]
    entries = jnp.where(jnp.abs(projected[rows]) > rounding, projected[rows], 0)
    entries = jnp.where(jnp.abs(projected - wanted)[rows] > rounding, entries, wanted[rows])
    is_positive = entries > rounding
    entries = jnp.where(is_positive[diagonals[0]] & is_positive[diagonals[1]], entries, 0)
    return jnp.concatenate([projected[: rows.start], entries, projected[rows.stop :]])


def _proves(fits: Array, slope: Array, leak: Array, terms: Array, limits: Limits) -> Array:
    """Judge a ray that `fits` its equations by its `slope`, against all that could explain it.

    `leak` is what its residual is worth over a unit distance, and `terms` the size of the terms in
    `slope`.
    """
    return fits & (slope < -(limits.far * leak + limits.zero * terms))


def _infeasibility(
    data: Data, units: Scaling, rows: Array, x: Array, limits: Limits
) -> tuple[Array, Array]:
    """Return whether `rows` give a ray `y` with `Cᵀy = 0` and a negative support, and that ray."""
    region = data.region
    pull = data.A.apply_transpose(rows)
    pulls = data.A.column_norms(rows)
    y = region.signed(jnp.concatenate([rows, -pull]))
    residual = jnp.abs(pull + y[rows.size :])
    support = y * region.pressed_bounds(y)
    misfit, slope, terms, noise, leak = fold(
        [divide(residual, pulls)],
        [
            support,
            jnp.abs(support),
            jnp.abs(rows) * jnp.minimum(1 / units.rows, 1),  # Bounds of 1e-16 mean zero.
            residual * (units.columns + jnp.abs(x) / 100),
        ],
    )
    return _proves(misfit <= limits.exact, slope, leak, terms + 10 * noise, limits), y


def _unboundedness(
    data: Data, units: Scaling, d: Array, slack: Array | None, limits: Limits
) -> tuple[Array, Array | None]:
    """Return whether `d` is a feasible ray with `Qd = 0` and `qᵀd < 0`, and its slack."""
    Ad = data.A.apply(d)
    inside = data.region.recession_cone().head(Ad.size).project(Ad, slack)
    excess = jnp.abs(Ad - inside)
    Qd = data.Q.apply(d)
    bends = data.Q.row_norms(d)
    row_terms = data.A.row_norms(d)
    # A cone may ask for a slack in a row that has no terms, and nothing excuses that.
    misses = data.region.splice(
        divide(excess, row_terms), lambda: divide(excess, row_terms + excess)
    )
    violation, blocked = fold([misses], [units.rows * excess])
    costs = data.q * d
    bend, slope, terms, lift, curvature, curvature_terms = fold(
        [divide(Qd, bends)],
        [costs, jnp.abs(costs), units.columns * jnp.abs(Qd), d * Qd, jnp.abs(d) * bends],
    )
    # The curvature is of second order in the ray's error, so it shows a small eigenvalue best.
    flat = curvature <= limits.zero * curvature_terms
    # Rounding may leave a singular `Q` slightly concave, and the cost then only falls faster.
    is_concave = curvature < -_ZERO_ROUNDINGS * epsilon(d) * curvature_terms
    leak = blocked / units.cost + jnp.where(is_concave, 0, limits.lift_share * lift)
    fits = (violation <= limits.exact) & (bend <= limits.bend)
    falls = flat & _proves(fits, slope, leak, terms, limits)
    return falls, -inside[: data.cones.size] if data.cones.size else None
