"""The convex conjugate."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core.arrays import divide, epsilon, float_dtype, max_abs
from osop_jax.functions.base import Function
from osop_jax.functions.callables import as_function
from osop_jax.functions.kinks import inner
from osop_jax.functions.points import as_step, flatten, nonzero
from osop_jax.functions.templates import is_negligible

# The step grows to its cap in 19 of these at most, and the rest run at that length.
_ASCENT_STEPS = 60
# Steps grow gradually, so that each prox starts from a maximiser for a step of nearly its length.
_GROWTH = 4.0
# A long step all but forgets where it started, so a few give the maximiser's derivatives.
_DIFFERENTIATED_STEPS = 3


def conjugate_value(f: Function, y: Any) -> tuple[Array, Array]:
    """`f*(y)` if `y` is in its domain, and whether it is: by formula, or else by iteration."""
    return f.conjugate_at(y) or _maximise(f.bind(y), y)


class _Ascent(NamedTuple):
    steps: Any
    x: Array
    gamma: Array
    slope: Array  # The size of `y − ∇f(x)`.
    scale: Array  # The largest of `y` and all slopes so far.


def _maximise(f: Function, y: Any) -> tuple[Array, Array]:
    """`supₓ ⟨x, y⟩ − f(x)`, by proximal steps that grow.

    The supremum is finite if the slope that each step leaves falls to rounding. A few more long
    steps from the maximiser carry the derivatives.
    """
    target, restore = flatten(y)
    eps = epsilon(target)
    curvature = f.lipschitz()
    first = jnp.asarray(1.0 if curvature is None else divide(1, curvature, 1), float_dtype(target))
    f = f.factor(first)

    def ascend(f: Function, target: Array, x: Array, gamma: Array) -> Array:
        return flatten(f.prox(restore(x + gamma * target), gamma))[0]

    def search(f: Function, target: Array) -> _Ascent:
        def step(at: _Ascent) -> _Ascent:
            # The cap leaves `x` some digits in the sum `x + γy`.
            gamma = jnp.minimum(at.gamma * _GROWTH, first * eps**-0.7)
            x = ascend(f, target, at.x, gamma)
            slope = max_abs(x - at.x) / gamma
            moved = _Ascent(at.steps + 1, x, gamma, slope, jnp.maximum(at.scale, slope))
            # A prox that fails ends the search at the last good point.
            stopped = at._replace(steps=at.steps + _ASCENT_STEPS)
            return select(jnp.isfinite(slope), moved, stopped)

        def unfinished(at: _Ascent) -> Array:
            rounding = 8 * eps * at.scale
            return (at.steps < _ASCENT_STEPS) & (at.slope > rounding)

        unknown = jnp.full_like(first, jnp.inf)
        start = _Ascent(0, jnp.zeros_like(target), first, unknown, max_abs(target))
        return lax.while_loop(unfinished, step, start)

    _, x, gamma, slope, scale = search(*lax.stop_gradient((f, target)))
    # The differentiated steps are shorter, so that they keep half the digits.
    gamma = jnp.minimum(gamma, first * eps**-0.5)
    x = lax.fori_loop(0, _DIFFERENTIATED_STEPS, lambda _, x: ascend(f, target, x, gamma), x)
    value = inner(x, target) - f.value_in_domain(restore(x))
    return value, is_negligible(slope, scale)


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
        return restore(point), inner(x, point) - value

    def pool(self, values: Any, how: str) -> Any:
        return self.f.pool(values, how)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self.f.conjugate_prox(v, steps)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self.f.diagonal_prox(v, steps)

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
