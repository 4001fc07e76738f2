"""A block's subproblem, `argminᵤ h(u) + γ‖Ku − v‖²/2`, and the ways to solve it."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.admm.splitting import first_positive, weigh
from osop_jax.backend.control import while_in_blocks
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.closure import Closure
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.flattening import Flat
from osop_jax.functions.kinks import norm
from osop_jax.functions.newton import Map, differentiable_root, minimise
from osop_jax.functions.norms import LInf
from osop_jax.linalg import Matrix, squared_norm
from osop_jax.linalg.krylov import solve_definite
from osop_jax.linalg.matrices import MatrixFree
from osop_jax.linalg.singular import solve_by_normal_equations
from osop_jax.linalg.vectors import probe_vector, probe_vectors

# An inner solve may stop short: the next one resumes from it, and `stationarity` sees the error.
_MAX_INNER_STEPS = 1000
# This is relative to the first step, so the inner solves tighten as the outer iteration converges.
_INNER_REDUCTION = 1e-4
# That takes a few dozen steps, so blocks of this length discard few.
_INNER_BLOCK = 8
# With this many random probes, the terms of an entry all but never cancel in every one.
_PROBES = 8


@pytree
class ScaledIdentity(Matrix):
    """`scale · I`."""

    scale: Array
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    @property
    def dtype(self) -> np.dtype:
        return self.scale.dtype

    def apply(self, x: Array) -> Array:
        return self.scale * x

    def apply_transpose(self, y: Array) -> Array:
        return self.apply(y)

    def is_finite(self) -> Array:
        return jnp.isfinite(self.scale) & (self.scale != 0)

    def column_squares(self, weights: Array, shift: Array | None = None) -> Array:
        return self.scale**2 * weights


@pytree
class Block:
    """A function `h` with its matrix `K`.

    Attributes:
        gain: The root mean square of the norms of the columns of `K`; 1 if that is 0.
        settled: Whether each guess is known to be the minimiser, so that only derivatives are
            wanted.
        weights: Factors on the rows of `‖Ku − v‖²`, if any. They are equal where `pool_rows` pools.
    """

    function: Function
    K: Matrix
    gain: Array
    settled: bool = static()
    weights: Array | None = dataclasses.field(default=None, kw_only=True)

    solves: ClassVar[int] = 1
    """The linear solves that one minimisation counts for."""

    def factor(self, gamma: Array) -> Any:
        """What the minimisations at one penalty share."""
        return None

    def minimise(self, factor: Any, gamma: Array, v: Array, guess: Array) -> Array:
        """The minimiser."""
        raise NotImplementedError

    def pool_rows(self, values: Array, how: str) -> Array:
        """The "mean" or the "max" over each set of rows that must share a weight."""
        return values

    def pool(self, values: Array, how: str) -> Array:
        """The same over each set of entries of `u` that the prox couples."""
        function, shaped = _unflattened(self.function, values)
        return jnp.broadcast_to(function.pool(shaped, how), shaped.shape).ravel()

    def diagonal_prox(self, v: Array, steps: Array) -> Array:
        """The prox with a step for each entry, equal on those that it couples."""
        function, shaped = _unflattened(self.function, v)
        pooled = function.pool(steps.reshape(shaped.shape), "max")
        return function.diagonal_prox(shaped, pooled).ravel().astype(v.dtype)

    def pull(self, gamma: Array, v: Array, u: Array) -> Array:
        """The gradient of the subproblem's penalty."""
        return gamma * self.K.apply_transpose(weigh(self.weights, self.K.apply(u) - v))

    def value(self, u: Array) -> Array:
        """`h(u)` at a minimiser."""
        return self.function.value_in_domain(u).astype(u.dtype)

    def gradient(self, u: Array) -> Array:
        """`∇h(u)`, for a smooth function."""
        return self.function.value_and_grad(u)[1].astype(u.dtype)

    def stationarity(self, u: Array, pull: Array, implied: Array, gamma: Array) -> Array:
        """The distance of `−pull = −Kᵀy` from `∂h(u)`. It is `implied` if `u` was found exactly."""
        if self.function.smooth:
            return max_abs(self.gradient(u) + pull)
        # Rounding in Ku could hide an error of this size.
        return implied + epsilon(u) * gamma * self.gain * max_abs(self.K.apply(u))

    def curvature(self) -> Array:
        """An estimate of the mean eigenvalue of `∇²h(0)`; 0 if there is none."""
        probe = probe_vector(self.K.shape[1], self.K.dtype)
        if not self.function.smooth:
            return jnp.zeros((), probe.dtype)
        image = jax.jvp(self.gradient, (jnp.zeros_like(probe),), (probe,))[1]
        return jnp.nan_to_num(norm(image) / norm(probe), posinf=0)


def to_rows(block: Block, sizes: Array) -> Array:
    return _through(block, block.K.apply, sizes)


def to_columns(block: Block, sizes: Array) -> Array:
    return _through(block, block.K.apply_transpose, sizes)


def _through(block: Block, product: Callable[[Array], Array], sizes: Array) -> Array:
    """The size of the terms of a product with the block's matrix."""
    if isinstance(block.K, ScaledIdentity):
        return jnp.abs(product(sizes))
    terms = term_sizes(product, sizes)
    if isinstance(block.K, MatrixFree):
        # A transform such as the FFT spreads its rounding over all entries.
        return jnp.maximum(terms, jnp.mean(terms))
    return terms


def term_sizes(product: Callable[[Array], Array], sizes: Array) -> Array:
    """About `‖(Mᵢⱼ·sizesⱼ)ⱼ‖` for each row of a linear map, from products with random signs."""
    probes = probe_vectors(_PROBES, sizes.size, sizes.dtype)
    return jnp.mean(jnp.abs(jax.vmap(product)(probes * sizes)), axis=0)


def _unflattened(function: Function, v: Array) -> tuple[Function, Array]:
    """The function and the vector in the shape that the user gave."""
    if isinstance(function, Flat):
        return function.inner, function.layout.unflatten(v)
    return function, v


@pytree
class ProxBlock(Block):
    """`K` is a multiple of the identity, so the minimiser is a prox."""

    K: ScaledIdentity

    @property
    def solves(self) -> int:  # type: ignore[override]
        return int(self.function.smooth)

    def minimise(self, factor: Any, gamma: Array, v: Array, guess: Array) -> Array:
        scale = self.K.scale
        step = 1 / (gamma * scale**2)
        if self.weights is None:
            return self.function.prox(v / scale, step).astype(v.dtype)
        return self.diagonal_prox(v / scale, step / self.weights)

    def pool_rows(self, values: Array, how: str) -> Array:
        return self.pool(values, how)


@pytree
class Solvable(Function):
    """A function known by its value, with the user's solver for its subproblem.

    `shape` is that of the solver's argument `v`.
    """

    value: Function
    solve: Closure
    shape: tuple[int, ...] = static()

    def __call__(self, x: Any) -> Array:
        return self.value(x)

    def value_in_domain(self, x: Any) -> Array:
        value = self(x)
        return jnp.where(value == jnp.inf, 0, value)


@pytree
class UserBlock(Block):
    """The user solves the subproblem."""

    function: Solvable

    def minimise(self, factor: Any, gamma: Array, v: Array, guess: Array) -> Array:
        gamma = gamma if self.weights is None else gamma * self.weights[0]
        return self.function.solve(v.reshape(self.function.shape), gamma).ravel().astype(v.dtype)

    def pool_rows(self, values: Array, how: str) -> Array:
        return jnp.broadcast_to(self.function.pool(values, how), values.shape)


@pytree
class SmoothBlock(Block):
    """A smooth function with any matrix, by Newton's method."""

    def minimise(self, factor: Any, gamma: Array, v: Array, guess: Array) -> Array:
        def slope(u: Array) -> Array:
            return self.gradient(u) + self.pull(gamma, v, u)

        def find(near: Array) -> Array:
            return near if self.settled else self._find(factor, gamma, v, slope, near)

        def invert(hessian: Map, b: Array) -> Array:
            # A failed member of a batch has a zero tangent, and perhaps a factor of NaN.
            return jnp.where(jnp.all(b == 0), 0, self._invert(factor, hessian, b))

        return differentiable_root(slope, guess, find, invert)

    def _find(self, factor: Any, gamma: Array, v: Array, slope: Map, near: Array) -> Array:
        unit = gamma * self.gain**2  # Over this, the penalty's mean curvature is 1.

        def objective(u: Array) -> tuple[Array, Array]:
            penalty = gamma / 2 * jnp.sum(weigh(self.weights, (self.K.apply(u) - v) ** 2))
            return (self.value(u) + penalty) / unit, slope(u) / unit

        return minimise(objective, near)

    def _invert(self, factor: Any, hessian: Map, b: Array) -> Array:
        return solve_definite(hessian, b)


@pytree
class IterativeBlock(Block):
    """A function with a prox and any matrix, by accelerated proximal gradient steps.

    The first step is exact if `KᵀK` is a multiple of the identity. `bound` is at least `‖K‖²`.
    """

    bound: Array

    solves: ClassVar[int] = 0

    def factor(self, gamma: Array) -> Array | None:
        """With weights, the bound for the weighted rows."""
        if self.weights is None:
            return None
        return first_positive(squared_norm(*lax.stop_gradient((self.K, self.weights))))

    def minimise(self, factor: Any, gamma: Array, v: Array, guess: Array) -> Array:
        bound = self.bound if factor is None else factor

        def descend(u: Array) -> Array:
            return self._step(u, self.pull(gamma, v, u), gamma * bound)

        def invert(jacobian: Map, b: Array) -> Array:
            solve = solve_by_normal_equations
            return lax.custom_linear_solve(jacobian, b, solve, solve)

        return lax.custom_root(
            lambda u: u - descend(u),
            guess,
            lambda _, near: near if self.settled else _accelerate(descend, near),
            invert,
        )

    def stationarity(self, u: Array, pull: Array, implied: Array, gamma: Array) -> Array:
        inexact = gamma * self.bound * max_abs(u - self._step(u, pull, gamma * self.bound))
        return jnp.maximum(super().stationarity(u, pull, implied, gamma), inexact)

    def _step(self, u: Array, pull: Array, curvature: Array) -> Array:
        length = 1 / curvature
        return self.function.prox(u - length * pull, length).astype(u.dtype)


class _Accelerated(NamedTuple):
    steps: Array
    age: Array  # The steps since the momentum last restarted.
    previous: Array
    u: Array
    length: Array


def _accelerate(descend: Map, start: Array) -> Array:
    """Iterate a proximal gradient step, with momentum that restarts, until the step is short."""
    first = descend(start)
    length = max_abs(first - start)
    rounding = 4 * epsilon(start) * max_abs(first)
    target = jnp.maximum(_INNER_REDUCTION * length, rounding)

    def step(at: _Accelerated) -> _Accelerated:
        momentum = divide(at.age, at.age + 3)  # Nesterov's weights.
        ahead = at.u + momentum * (at.u - at.previous)
        new = descend(ahead)
        uphill = (ahead - new) @ (new - at.u) > 0
        age = jnp.where(uphill, 0, at.age + 1)
        return _Accelerated(at.steps + 1, age, at.u, new, max_abs(new - ahead))

    def unfinished(at: _Accelerated) -> Array:
        return (at.steps < _MAX_INNER_STEPS) & (at.length > target)

    initial = _Accelerated(jnp.int32(0), jnp.zeros_like(length), start, first, length)
    return while_in_blocks(unfinished, step, initial, _INNER_BLOCK).u


@pytree
class _WeightedLInf(LInf):
    """`tau·‖x‖∞` on real vectors, whose `diagonal_prox` takes a step for each entry.

    Its prox couples all entries, so they would share one weight. But only the few that reach the
    peak hold a minimax fit, and ADMM crawls unless they can weigh more than the rest.
    """

    def pool(self, values: Any, how: str) -> Any:
        return values

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        """`v` clipped at the level `t ≥ 0` where `Σᵢ (|vᵢ| − t)₊ / stepsᵢ = tau`."""
        # Relative to the longest step, so that no weight overflows and a step of 0 does no harm.
        longest = jnp.max(steps)
        weights = divide(longest, steps, 1)
        total = jnp.asarray(self.tau, v.dtype) * longest
        sizes = jnp.abs(v)
        find = _clipped_by_dropping if on_cpu() else _clipped_by_sorting
        clipped = find(*lax.stop_gradient((sizes, weights, total)))
        peak = jnp.maximum(_level(sizes, weights, total, clipped), 0)
        return jnp.where(clipped, jnp.sign(v) * peak, v)


def _level(sizes: Array, weights: Array, total: Array, clipped: Array) -> Array:
    kept = jnp.where(clipped, weights, 0)
    return (kept @ sizes - total) / jnp.sum(kept)


def _clipped_by_dropping(sizes: Array, weights: Array, total: Array) -> Array:
    """Michelot's iteration: drop the entries below the level, which then rises, until none is."""

    def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        clipped, _ = carry
        # Rounding must not lift the level over the largest entry.
        level = jnp.minimum(_level(sizes, weights, total, clipped), jnp.max(sizes))
        below = clipped & (sizes < level)
        return clipped & ~below, jnp.any(below)

    first = jnp.ones(sizes.shape, bool), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[1], drop, first)[0]


def _clipped_by_sorting(sizes: Array, weights: Array, total: Array) -> Array:
    """With no loop: the level is the highest that any set of the largest entries gives."""
    order = jnp.argsort(-sizes)
    levels = (jnp.cumsum((weights * sizes)[order]) - total) / jnp.cumsum(weights[order])
    return sizes >= jnp.minimum(jnp.max(levels), jnp.max(sizes))


def with_free_steps(function: Function) -> Function:
    """The same function of a vector. If it is a max-norm, its entries may have unequal steps."""
    if isinstance(function, Scaled | Shifted):
        return replace(function, f=with_free_steps(function.f))
    return _WeightedLInf(function.tau) if type(function) is LInf else function
