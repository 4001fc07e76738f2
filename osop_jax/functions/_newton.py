"""The prox of a smooth function, as the root of `x − v + γ∇f(x)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions._kinks import norm
from osop_jax.functions._points import as_step, flatten
from osop_jax.functions.base import Function
from osop_jax.linalg import conjugate_gradients

Map = Callable[[Array], Array]
Objective = Callable[[Array], tuple[Array, Array]]

_MAX_STEPS = 500
_MAX_HALVINGS = 100


class Smooth(Function):
    """A function with a Lipschitz gradient. Its prox is an inner solve, NaN if that fails."""

    smooth = True

    def prox(self, v: Any, gamma: Any) -> Any:
        flat, restore = flatten(v)
        function, gamma = self.bind(restore(flat)), as_step(gamma, flat.dtype)

        def objective(x: Array) -> tuple[Array, Array]:
            value, gradient = function.value_and_grad(restore(x))
            pull = flatten(gradient)[0].astype(x.dtype)
            move = x - flat
            return gamma * value.astype(x.dtype) + move @ move / 2, move + gamma * pull

        point = differentiable_root(
            lambda x: objective(x)[1], flat, lambda x: minimise(objective, x), solve_by_products
        )
        return restore(point)


def differentiable_root(
    residual: Map, start: Array, find: Map, solve: Callable[[Map, Array], Array]
) -> Array:
    """`find(start)`, with the derivatives of a root of a residual whose Jacobian is symmetric.

    `solve(jacobian, b)` inverts that Jacobian. Neither it nor `find` is differentiated.
    """
    return lax.custom_root(
        residual,
        start,
        lambda _, x: find(x),
        lambda jacobian, b: lax.custom_linear_solve(jacobian, b, solve, symmetric=True),
    )


def _iteration_limit(size: int) -> int:
    return min(200 + 20 * size, 50_000)


def solve_by_products(product: Map, b: Array) -> Array:
    """Solve a positive definite system to rounding by conjugate gradients. NaN if that fails."""
    x, converged = conjugate_gradients(
        lambda d: product(d.reshape(b.shape)).ravel(),
        b.ravel(),
        tol=4 * epsilon(b),
        max_iter=_iteration_limit(b.size),
    )
    return jnp.where(converged, x.reshape(b.shape), jnp.nan)


class _Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array


def _search(objective: Objective, at: _Iterate, direction: Array, record: Array) -> _Iterate:
    """Halve the step until the value falls, the slope is still downhill, or the gradient is small.

    The last two tests still work where rounding hides the change in value.
    """
    slope = at.gradient @ direction

    def rejected(carry: tuple[Array, _Iterate]) -> Array:
        t, trial = carry
        falls = trial.value - at.value < 0.1 * t * slope
        good = falls | (trial.gradient @ direction <= 0) | (norm(trial.gradient) <= record / 2)
        return (t > 1) | (~(good & jnp.isfinite(trial.value)) & (t > 2.0**-_MAX_HALVINGS))

    def halve(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        t = carry[0] / 2
        x = at.x + t * direction
        return t, _Iterate(x, *objective(x))

    return lax.while_loop(rejected, halve, (jnp.full((), 2, at.x.dtype), at))[1]


def minimise(objective: Objective, start: Array) -> Array:
    """Minimise a 1-strongly convex function by Newton's method with conjugate gradients."""
    eps, first = epsilon(start), _Iterate(start, *objective(start))

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, at, record, _ = carry
        size = norm(at.gradient)
        direction, _ = conjugate_gradients(
            jax.linearize(lambda x: objective(x)[1], at.x)[1],
            -at.gradient,
            tol=jnp.clip(divide(size, norm(first.gradient)), eps**0.5, 0.01),
            max_iter=_iteration_limit(start.size),
        )
        direction = jnp.where(max_abs(direction) > 0, direction, -at.gradient)
        new = _search(objective, at, direction, record)
        reached = norm(new.gradient)
        scale = max_abs(at.x) + max_abs(start) + 100 * jnp.sqrt(eps * jnp.abs(at.value))
        settled = jnp.where(reached < size / 2, 4 * eps, eps**0.5) * scale
        done = (max_abs(direction) <= settled) | (reached <= eps * norm(new.x))
        return k + 1, new, jnp.minimum(record, reached), done

    def unfinished(carry: tuple[Any, ...]) -> Array:
        k, at, _, done = carry
        return (k < _MAX_STEPS) & ~done & jnp.isfinite(at.value)

    carry = 0, first, norm(first.gradient), jnp.asarray(False)
    _, last, _, done = lax.while_loop(unfinished, step, carry)
    return jnp.where(done, last.x, jnp.nan)
