"""The convex conjugate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.pytree import pytree, select
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions._flat import is_negligible
from osop_jax.functions._points import as_step, flatten
from osop_jax.functions.base import Function
from osop_jax.functions.callables import as_function

_ASCENT_STEPS = 60
_GROWTH = 4.0
_DIFFERENTIATED_STEPS = 3


def conjugate_value(f: Function, y: Any) -> tuple[Array, Array]:
    """`f*(y)` if `y` is in its domain, and whether it is: by formula, or else by iteration."""
    return f.conjugate_at(y) or _maximise(f.bind(y), y)


def nonzero(factor: Any, like: Array) -> Array:
    """A step or a scale, with 0 replaced by a number small enough to give the limit."""
    factor = jnp.asarray(factor, like.dtype)
    return jnp.where(factor == 0, epsilon(like) ** 2, factor)


def _maximise(f: Function, y: Any) -> tuple[Array, Array]:
    """`supₓ ⟨x, y⟩ − f(x)`, by proximal steps that grow.

    The supremum is finite if the slope that each step leaves falls to rounding. A few more long
    steps from the maximiser carry the derivatives.
    """
    target, restore = flatten(y)
    eps, curvature = epsilon(target), f.lipschitz()
    first = jnp.asarray(1.0 if curvature is None else divide(1, curvature, 1), target.dtype)
    f = f.factor(first)

    def ascend(f: Function, target: Array, x: Array, gamma: Array) -> Array:
        return flatten(f.prox(restore(x + gamma * target), gamma))[0]

    def search(f: Function, target: Array) -> tuple[Any, ...]:
        def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            k, x, gamma, _, scale = carry
            gamma = jnp.minimum(gamma * _GROWTH, first * eps**-0.7)
            new = ascend(f, target, x, gamma)
            slope = max_abs(new - x) / gamma
            moved = k + 1, new, gamma, slope, jnp.maximum(scale, slope)
            return select(jnp.isfinite(slope), moved, (k + _ASCENT_STEPS, *carry[1:]))

        def unfinished(carry: tuple[Any, ...]) -> Array:
            k, _, _, slope, scale = carry
            return (k < _ASCENT_STEPS) & (slope > 8 * eps * scale)

        start = 0, jnp.zeros_like(target), first, jnp.full_like(first, jnp.inf), max_abs(target)
        return lax.while_loop(unfinished, step, start)[1:]

    x, gamma, slope, scale = search(*lax.stop_gradient((f, target)))
    gamma = jnp.minimum(gamma, first * eps**-0.5)
    x = lax.fori_loop(0, _DIFFERENTIATED_STEPS, lambda _, x: ascend(f, target, x, gamma), x)
    return x @ target - f.value_in_domain(restore(x)), is_negligible(slope, scale)


@pytree
class Conjugate(Function):
    """`f*(y) = supₓ ⟨x, y⟩ − f(x)`."""

    f: Function

    def __call__(self, x: Any) -> Array:
        value, inside = conjugate_value(self.f, x)
        return jnp.where(inside, value, jnp.inf)

    def value_in_domain(self, x: Any) -> Array:
        return conjugate_value(self.f, x)[0]

    def prox(self, v: Any, gamma: Any) -> Any:
        return self.prox_and_value(v, gamma)[0]

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        """The Moreau identity gives the point, and the Fenchel-Young equality its value."""
        flat, restore = flatten(v)
        gamma = nonzero(as_step(gamma, flat.dtype), flat)
        scaled = flat / gamma
        primal, value = self.f.prox_and_value(restore(scaled), 1 / gamma)
        x = flatten(primal)[0]
        # Subtracting first gives an exact 0 where the prox of f is the identity.
        point = gamma * (scaled - x)
        return restore(point), x @ point - value

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        return self.f.value_in_domain(y), self.f(y) < jnp.inf

    def valid(self) -> Array:
        return self.f.valid()

    def convex(self) -> Array:
        return self.f.convex()

    def bind(self, x: Any) -> Function:
        return Conjugate(self.f.bind(x))

    def factor(self, gamma: Array) -> Function:
        return Conjugate(self.f.factor(divide(1, gamma, 1)))


def conjugate(f: Any) -> Function:
    """The convex conjugate `f*(y) = supₓ ⟨x, y⟩ − f(x)`.

    Its prox costs one prox of `f`. Its value is a formula for penalties and sets, and an inner
    iteration for smooth losses and your own functions.
    """
    f = as_function(f, "f")
    return f.f if isinstance(f, Conjugate) else Conjugate(f)
