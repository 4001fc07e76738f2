"""The proof that no point in the domains of `φ` and `ψ` meets `Ax + Bz = b`.

On such a problem the multiplier runs away along a ray `c`, for which `cᵀ(Ax + Bz − b)` is positive
all over the domains. To check that, projected gradient steps seek its least value. What a
projection cuts off is an exact normal, so a step that stays put has found the least. It must stay
put to near the rounding of each entry's own terms, which does not depend on any units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.admm.blocks import Block, ProxBlock, UserBlock, to_columns
from osop_jax.admm.general import TwoBlocks
from osop_jax.admm.kkt import magnitudes
from osop_jax.admm.splitting import Point
from osop_jax.backend.control import when
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.flattening import is_finite_everywhere
from osop_jax.linalg import conjugate_gradients


class Certificate(NamedTuple):
    """The proof of `PRIMAL_INFEASIBLE`. With any other status it is zero.

    Attributes:
        y: Of largest entry 1, with `yᵀ(Ax + Bz − b) > 0` all over the domains of `φ` and `ψ`.
    """

    y: Array


class _Margins(NamedTuple):
    """How strict a proof is.

    Attributes:
        exact: The share of its terms by which an entry of `Kᵀc` may miss being a normal.
        gap: The share of its terms that the least value must exceed.
        reach: It must stay positive, despite those misses, this many times as far out as the point.
    """

    exact: float
    gap: float
    reach: float


# The least that solves and projections reliably give. In float32, that is 8 and 32 roundings.
_MARGINS = {32: _Margins(1e-6, 4e-6, 30.0), 64: _Margins(1e-13, 1e-10, 1e4)}
# Each step is this many times the size of the point, so on a ball it gains about a digit. A longer
# one would add more rounding to the projection.
_STRIDE = 16
_MAX_STEPS = 16
# Each entry of `r` comes from a solve and a product, and so holds a few roundings of its terms.
_VIOLATION_ROUNDINGS = 4
# A ray with larger errors than this is not worth mending, and a few products must do for that.
_ROUGH = 1e-2
_MAX_REFINEMENTS = 50
# Looks start this many iterations apart and grow rarer, so that their number is logarithmic.
_PERIOD = 10


class Monitor(NamedTuple):
    """The multiplier and `‖r‖∞` at the last look, the iterations so far, and when one is due."""

    y: Array
    violation: Array
    iterations: Array
    due: Array
    proved: Array
    ray: Array


def first_monitor(problem: TwoBlocks) -> Monitor | None:
    """`None` if one block alone can meet any constraint, so that there is nothing to monitor."""
    blocks = problem.first, problem.second
    if any(
        isinstance(block, ProxBlock) and is_finite_everywhere(block.function) for block in blocks
    ):
        return None
    zeros = jnp.zeros_like(problem.b)
    violation = jnp.full((), jnp.inf, zeros.dtype)
    return Monitor(zeros, violation, jnp.int32(0), jnp.int32(_PERIOD), jnp.asarray(False), zeros)


def look(problem: TwoBlocks, monitor: Monitor, point: Point, iterations: Any) -> Monitor:
    """Count the latest iterations, and now and then test the multiplier's move as a proof."""

    def test(old: Monitor) -> Monitor:
        y = point.multiplier
        violation = max_abs(point.r)
        # Where the domains stay apart, so does the violation.
        persists = violation > old.violation / 2
        rounding = _VIOLATION_ROUNDINGS * epsilon(y) * point.penalties * problem.magnitude(point)
        ray = _refined(problem, _cleaned(y - old.y, rounding), persists)
        proved = _proves(problem, point, ray, persists)
        due = old.iterations + _PERIOD + old.iterations // 4
        return Monitor(y, violation, old.iterations, due, proved, ray)

    # The check of the start counts as one.
    made = jnp.maximum(iterations, 1).astype(monitor.iterations.dtype)
    monitor = monitor._replace(iterations=monitor.iterations + made)
    return when(monitor.iterations >= monitor.due, test, monitor)


def _margins(like: Array) -> _Margins:
    return _MARGINS[jnp.finfo(like.dtype).bits]


def _cleaned(move: Array, rounding: Array) -> Array:
    """The move with largest entry 1, and with exact zeros where it has only rounding."""
    length = max_abs(move)
    noise = jnp.clip(divide(rounding, length), _margins(move).exact, _ROUGH)
    ray = divide(move, length)
    return jnp.where(jnp.abs(ray) > noise, ray, 0)


def _refined(problem: TwoBlocks, ray: Array, hopeful: Array) -> Array:
    """A nearby ray with the same zeros, and with `Kᵀc = 0` for the blocks that are free.

    The multiplier carries the rounding of `Ax`, which may be far larger than that of the gap.
    """
    blocks = [block for block in (problem.first, problem.second) if _is_taken_as_free(block)]
    if not blocks:
        return ray
    sizes = jnp.abs(ray)
    # Each entry of `Kᵀc` is measured in units of its own terms.
    units = divide(1, jnp.concatenate([to_columns(block, sizes) for block in blocks]))

    def pull(v: Array) -> Array:
        return units * jnp.concatenate([block.K.apply_transpose(v) for block in blocks])

    def correction(u: Array) -> Array:
        parts = jnp.split(units * u, [blocks[0].K.shape[1]])
        return sizes**2 * sum(
            block.K.apply(part) for block, part in zip(blocks, parts, strict=False)
        )

    miss = pull(ray)
    is_near = hopeful & (max_abs(miss) <= _ROUGH)
    # The system is singular, so conjugate gradients must stop before they reach its rounding.
    floor = 2 * epsilon(ray) * miss.size**0.5
    u, _ = conjugate_gradients(
        lambda u: pull(correction(u)),
        miss,
        tol=divide(floor, jnp.linalg.norm(miss), 1),
        max_iter=jnp.where(is_near, _MAX_REFINEMENTS, 0),
    )
    refined = ray - correction(u)
    return divide(refined, max_abs(refined))


class _Descent(NamedTuple):
    """The search for the least of `slopeᵀu` over one block's domain.

    Attributes:
        slope, terms: `Kᵀc`, and the size of the terms that add up to each entry.
        size: The size of each entry of `u`, which sets the step and its rounding.
    """

    slope: Array
    terms: Array
    size: Array

    @classmethod
    def of(cls, block: Block, u: Array, ray: Array, violation: Array) -> "_Descent":
        slope = block.K.apply_transpose(ray)
        terms = jnp.maximum(to_columns(block, jnp.abs(ray)), jnp.abs(slope))
        size = magnitudes(block.function, u) + violation / block.gain
        return cls(slope, _pool(block, terms), _pool(block, size))

    def step(self, block: Block, u: Array) -> tuple[Array, Array]:
        """The next point, and by how much each entry of `−slope` misses being a normal there."""
        if _is_taken_as_free(block):
            return u, jnp.abs(self.slope)
        length = _STRIDE * divide(self.size, _pool(block, jnp.abs(self.slope)))
        new = block.diagonal_prox(u - length * self.slope, jnp.zeros_like(u))
        return new, divide(jnp.abs(new - u), length)


def _is_taken_as_free(block: Block) -> bool:
    """A user's solver shows no domain. What holds over the whole space holds over that too."""
    return isinstance(block, UserBlock) or is_finite_everywhere(block.function)


def _pool(block: Block, sizes: Array) -> Array:
    """A projection spreads its rounding over the entries that it couples."""
    return sizes if _is_taken_as_free(block) else block.pool(sizes, "max")


class _Search(NamedTuple):
    steps: Array
    points: list[Array]
    hopeful: Array
    proved: Array


def _proves(problem: TwoBlocks, point: Point, ray: Array, hopeful: Array) -> Array:
    """Whether `rayᵀ(Ax + Bz − b)` is positive all over the domains."""
    margins = _margins(ray)
    blocks = problem.first, problem.second
    start = [point.x, point.z]
    violation = max_abs(point.r)
    descents = [_Descent.of(*pair, ray, violation) for pair in zip(blocks, start, strict=True)]
    first_gap = ray @ point.r

    def step(search: _Search) -> _Search:
        points = []
        gap = -ray @ problem.b
        rounding = margins.gap * jnp.abs(ray) @ jnp.abs(problem.b)
        doubt = jnp.zeros_like(gap)
        exact = jnp.asarray(True)
        for block, descent, old in zip(blocks, descents, search.points, strict=True):
            u, miss = descent.step(block, old)
            size = jnp.maximum(descent.size, jnp.abs(u))
            points.append(u)
            gap += descent.slope @ u
            rounding += margins.gap * descent.terms @ size
            doubt += margins.reach * miss @ size
            exact &= jnp.all(miss <= margins.exact * descent.terms)
        # True projections only lower the gap, so a rise shows a prox that is none at the step 0.
        hopeful = (gap > rounding) & (gap <= first_gap + rounding)
        proved = hopeful & exact & (gap > rounding + doubt)
        return _Search(search.steps + 1, points, hopeful, proved)

    def unfinished(search: _Search) -> Array:
        return (search.steps < _MAX_STEPS) & search.hopeful & ~search.proved

    first = _Search(jnp.int32(0), start, hopeful & (first_gap > 0), jnp.asarray(False))
    return lax.while_loop(unfinished, step, first).proved
