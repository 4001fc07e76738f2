"""The prox of a smooth function, as the root of `x − v + γ∇f(x)`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon, float_dtype, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.kinks import norm
from osop_jax.functions.points import as_point, as_step, layout_of, precision_of
from osop_jax.linalg.krylov import conjugate_gradients, iteration_limit, solve_definite

Map = Callable[[Array], Array]
Objective = Callable[[Array], tuple[Array, Array]]

# Newton's method needs far fewer steps once it is near. This only ends a solve that has failed.
_MAX_STEPS = 500
# Where the function is nearly flat, a Newton step can be too long by many orders of magnitude.
_MAX_HALVINGS = 100
# Armijo's constant: the share of the predicted fall that a step must achieve.
_SUFFICIENT_DECREASE = 0.1
# Each linear solve gains at least two digits, so that its step is close to Newton's.
_LOOSEST_FORCING = 0.01


class Smooth(Function):
    """A function with a Lipschitz gradient. Its prox is an inner solve, NaN if that fails."""

    smooth = True

    def prox(self, v: Any, gamma: Any) -> Any:
        v = as_point(v)
        layout = layout_of(v, precision_of(v))
        flat = layout.flatten(v)
        function = self.bind(v)
        gamma = as_step(gamma, flat.dtype)

        def objective(x: Array) -> tuple[Array, Array]:
            value, gradient = function.value_and_grad(layout.unflatten(x))
            move = x - flat
            total = gamma * value.astype(x.dtype) + move @ move / 2
            return total, move + gamma * layout.flatten(gradient)

        point = differentiable_root(
            lambda x: objective(x)[1], flat, lambda x: minimise(objective, x), solve_definite
        )
        return layout.unflatten(point)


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


def direct_prox(f: Function, v: Any, gamma: Any, prox: Map, resolve: Map) -> Array:
    """`prox(v)`, differentiated through the data of `f`. `resolve` inverts `I + γ∇²f`."""
    v = jnp.asarray(v, float_dtype(v))
    return differentiable_root(
        lambda x: (x - v + gamma * f.value_and_grad(x)[1]).astype(v.dtype),
        v,
        lambda x: prox(x).astype(v.dtype),
        lambda _, b: resolve(b).astype(v.dtype),
    )


class _Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array


class _Progress(NamedTuple):
    steps: Any
    at: _Iterate
    least_norm: Array  # Of all gradients so far.
    done: Array


def _search(objective: Objective, at: _Iterate, direction: Array, least_norm: Array) -> _Iterate:
    """Halve the step until the value falls, the slope is still downhill, or the gradient is small.

    The last two tests still work where rounding hides the change in value.
    """
    slope = at.gradient @ direction

    def rejected(carry: tuple[Array, _Iterate]) -> Array:
        t, trial = carry
        falls = trial.value - at.value < _SUFFICIENT_DECREASE * t * slope
        downhill = trial.gradient @ direction <= 0
        small = norm(trial.gradient) <= least_norm / 2
        accepted = (falls | downhill | small) & jnp.isfinite(trial.value)
        untried = t > 1
        return untried | (~accepted & (t > 2.0**-_MAX_HALVINGS))

    def halve(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        t, _ = carry
        t = t / 2
        x = at.x + t * direction
        return t, _Iterate(x, *objective(x))

    # From t = 2, the loop itself makes the first trial, so the objective is compiled only once.
    _, found = lax.while_loop(rejected, halve, (jnp.full((), 2, at.x.dtype), at))
    return found


def minimise(objective: Objective, start: Array) -> Array:
    """Minimise a 1-strongly convex function by Newton's method with conjugate gradients."""
    eps = epsilon(start)
    first = _Iterate(start, *objective(start))

    def newton_direction(at: _Iterate, size: Array) -> Array:
        _, hessian = jax.linearize(lambda x: objective(x)[1], at.x)
        # A forcing term that falls with the gradient keeps the convergence quadratic.
        forcing = divide(size, norm(first.gradient))
        forcing = jnp.clip(forcing, eps**0.5, _LOOSEST_FORCING)
        limit = iteration_limit(start.size)
        direction, _ = conjugate_gradients(hessian, -at.gradient, tol=forcing, max_iter=limit)
        # Where the Hessian gave no direction, or NaN, steepest descent stands in.
        return jnp.where(max_abs(direction) > 0, direction, -at.gradient)

    def step(progress: _Progress) -> _Progress:
        at = progress.at
        size = norm(at.gradient)
        direction = newton_direction(at, size)
        new = _search(objective, at, direction, progress.least_norm)
        reached = norm(new.gradient)
        # Rounding in the value hides a move of about this length, which gives a scale even at 0.
        hidden = jnp.sqrt(eps * jnp.abs(at.value))
        scale = max_abs(at.x) + max_abs(start) + 100 * hidden
        # Go on to rounding while the gradient halves. Once it stalls, half the digits must do.
        precision = jnp.where(reached < size / 2, 4 * eps, eps**0.5)
        short_step = max_abs(direction) <= precision * scale
        # By strong convexity, the gradient's norm bounds the distance to the minimiser.
        at_minimiser = reached <= eps * norm(new.x)
        least_norm = jnp.minimum(progress.least_norm, reached)
        return _Progress(progress.steps + 1, new, least_norm, short_step | at_minimiser)

    def unfinished(progress: _Progress) -> Array:
        return (progress.steps < _MAX_STEPS) & ~progress.done & jnp.isfinite(progress.at.value)

    initial = _Progress(0, first, norm(first.gradient), jnp.asarray(False))
    last = lax.while_loop(unfinished, step, initial)
    return jnp.where(last.done, last.at.x, jnp.nan)
