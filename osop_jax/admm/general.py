"""The splitting of `φ(x) + ψ(z)` subject to `Ax + Bz = b`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.admm import blocks
from osop_jax.admm.blocks import Block, with_free_steps
from osop_jax.admm.quadratic import QuadraticBlock, hessian_of, make_system
from osop_jax.admm.splitting import ADMMSplitting, Pair, Point, first_positive, weigh
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, max_abs
from osop_jax.functions.base import Function
from osop_jax.linalg import Matrix, squared_norm
from osop_jax.linalg.solvers import SolverLimits
from osop_jax.linalg.vectors import probe_vector

# On quadratics the best fixed penalty is of the order of the curvature. The factor is a choice.
_PENALTY_OVER_CURVATURE = 2


def make_block(function: Function, K: Matrix, settled: bool, limits: SolverLimits) -> Block:
    """The subproblem of a function and a matrix, with the best way to solve it."""
    frozen = lax.stop_gradient(K)
    squares = frozen.column_squares(jnp.ones(K.shape[0], K.dtype))
    gain = first_positive(jnp.sqrt(jnp.mean(squares)))
    if isinstance(function, blocks.Solvable):
        return blocks.UserBlock(function, K, gain, settled)
    if isinstance(K, blocks.ScaledIdentity):
        function = with_free_steps(function).factor(jnp.ones_like(gain))
        return blocks.ProxBlock(function, K, gain, settled)
    if not function.smooth:
        bound = first_positive(squared_norm(frozen))
        return blocks.IterativeBlock(function, K, gain, settled, bound)
    hessian = hessian_of(lax.stop_gradient(function), K.shape[1], K.dtype)
    if hessian is None:
        return blocks.SmoothBlock(function, K, gain, settled)
    return QuadraticBlock(function, K, gain, settled, make_system(hessian, frozen, limits))


@pytree
class TwoBlocks(ADMMSplitting):
    """`first` holds `φ` and `A`, and `second` holds `ψ` and `B`."""

    first: Block
    second: Block
    b: Array

    @property
    def solves(self) -> tuple[int, int]:
        """Where both updates are proxes, the pair of them counts for one."""
        first = self.first.solves
        second = self.second.solves or 1 - first
        return first, second

    def weighted(self, weights: Array | None) -> "TwoBlocks":
        first = replace(self.first, weights=weights)
        second = replace(self.second, weights=weights)
        return TwoBlocks(first, second, self.b)

    def pool_rows(self, values: Array, how: str) -> Array:
        """The "mean" or the "max" over each set of rows that must share a weight."""
        pooled = self.second.pool_rows(self.first.pool_rows(values, how), how)
        # Where the two blocks' sets cross, as rows and columns of a matrix do, all share one.
        agree = jnp.all(self.first.pool_rows(pooled, "max") == pooled)
        return jnp.where(agree, pooled, jnp.mean(values) if how == "mean" else jnp.max(values))

    def _penalties(self, gamma: Array) -> Array:
        return weigh(self.first.weights, gamma)

    def natural_penalty(self) -> Array:
        """From the curvature of the smooth blocks, or else from the values at the scale of `b`."""
        first, second, b = lax.stop_gradient((self.first, self.second, self.b))
        curvatures = [block.curvature() / block.gain**2 for block in (first, second)]
        geometric_mean = jnp.sqrt(curvatures[0]) * jnp.sqrt(curvatures[1])
        candidates = [_PENALTY_OVER_CURVATURE * c for c in (geometric_mean, *curvatures)]
        rise = _rise(first, b) + _rise(second, b)
        candidates.append(divide(rise, b @ b))
        # With `b = 0` nothing gives a length, but the penalty can still follow the objective.
        candidates.append(_slope(first) + _slope(second))
        return first_positive(*candidates)

    def factor(self, gamma: Array) -> Any:
        return self.first.factor(gamma), self.second.factor(gamma)

    def start(self, factor: Any, gamma: Array, x: Any, z: Any, y: Any) -> tuple[Point, int]:
        """The point at `λ = y − γBz`, whose pair is `(z, y)` itself if `−Bᵀy ∈ ∂ψ(z)`."""
        A = self.first.K
        B = self.second.K
        variable = jnp.zeros_like(self.b) if y is None else y
        if z is not None:
            variable = variable - self._penalties(gamma) * B.apply(z)
        elif x is not None:
            variable = variable - self._penalties(gamma) * (self.b - A.apply(x))
        x = jnp.zeros(A.shape[1], A.dtype) if x is None else x
        z = jnp.zeros(B.shape[1], B.dtype) if z is None else z
        pair = self.z_update(factor, gamma, variable, z)
        return self.x_update(factor, gamma, pair, x), sum(self.solves)

    def z_update(self, factor: Any, gamma: Array, variable: Array, guess: Array) -> Pair:
        _, second_factor = factor
        penalties = self._penalties(gamma)
        z = self.second.minimise(second_factor, gamma, -variable / penalties, guess)
        Bz = self.second.K.apply(z)
        return Pair(z, Bz, variable + penalties * Bz)

    def x_update(self, factor: Any, gamma: Array, pair: Pair, guess: Array) -> Point:
        first_factor, _ = factor
        target = self.b - pair.Bz - pair.nu / self._penalties(gamma)
        x = self.first.minimise(first_factor, gamma, target, guess)
        r = self.first.K.apply(x) + pair.Bz - self.b
        value = self.first.value(x) + self.second.value(pair.z)
        return Point(pair.z, pair.Bz, pair.nu, x, r, value, gamma, self.first.weights)

    def pull_back(self, v: Array) -> Array:
        return self.first.K.apply_transpose(v)

    def magnitude(self, point: Point) -> Array:
        first = self.first.gain * max_abs(point.x)
        second = self.second.gain * max_abs(point.z)
        return first + second + max_abs(self.b)


def _rise(block: Block, b: Array) -> Array:
    """The second difference of a block's function about 0, over a step that could meet `b`."""
    step = block.K.apply_transpose(b) / block.gain**2
    mean = (block.value(step) + block.value(-step)) / 2
    return mean - block.value(jnp.zeros_like(step))


def _slope(block: Block) -> Array:
    """The typical slope of a block's function near 0, for each unit of `Ku`."""
    step = jnp.sign(probe_vector(block.K.shape[1], block.K.dtype))
    origin = jnp.zeros_like(step)
    if block.function.smooth:
        return jnp.mean(jnp.abs(block.gradient(origin))) / block.gain
    # Either step alone can leave the value as it was.
    steps = jnp.stack([step, jnp.ones_like(step)])
    rises = jax.vmap(block.value)(steps) - block.value(origin)
    return max_abs(rises) / (step.size * block.gain)


@pytree
class Data:
    """The arguments of `solve_admm`, checked. `b` is a vector or one number.

    Attributes:
        shape: The shape in which the user sees `x`, `z` and `y`, if they are not vectors.
        limits: What the choice of a linear solver goes by.
    """

    phi: Function
    psi: Function
    A: Matrix
    B: Matrix
    b: Array
    shape: tuple[int, ...] | None = static()
    limits: SolverLimits = static()

    def splitting(self, settled: bool = False) -> TwoBlocks:
        """The splitting, with all that can be worked out before the penalty is known."""
        first = make_block(self.phi, self.A, settled, self.limits)
        second = make_block(self.psi, self.B, settled, self.limits)
        return TwoBlocks(first, second, jnp.broadcast_to(self.b, self.A.shape[:1]))
