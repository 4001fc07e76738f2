"""Base classes for functions that are written for the flat vector of a point's entries."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.core.arrays import epsilon, float_dtype, max_abs
from osop_jax.functions._points import as_step, check_fit, flatten, is_weight, spread
from osop_jax.functions.base import Function

# A projection and the test of its result each round several times, in sums and norms.
_ROUNDINGS = 32


def is_within(excess: Array, size: Array) -> Array:
    """Whether an excess is no more than the rounding of a projection, for numbers of this size."""
    return jnp.all(excess <= _ROUNDINGS * epsilon(excess) * size)


def is_negligible(error: Array, beside: Array) -> Array:
    """Whether an error leaves half the digits of an array: the test after a longer computation."""
    return max_abs(error) <= epsilon(error) ** 0.5 * max_abs(beside)


def zero_like(x: Any) -> Array:
    """The number 0 in the type of a point."""
    return jnp.zeros((), float_dtype(*jax.tree.leaves(x)))


class Flat(Function):
    """A function of all entries of a tree.

    The fields named in `spread_fields` may vary by entry, and those in `number_fields` may not.
    The methods with an underscore see each of them as an array of the vector's type.
    """

    spread_fields: tuple[str, ...] = ()
    number_fields: tuple[str, ...] = ()

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, gamma: Array) -> Array:
        raise NotImplementedError

    def _free(self, point: Array) -> Array:
        return jnp.ones(point.shape, bool)

    def _confine(self, point: Array, target: Array) -> Array:
        return target

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        """The array that the methods with an underscore work on, and the way back."""
        return flatten(x)

    def _laid_out(self, x: Any) -> tuple[Any, Array, Callable[[Array], Any]]:
        self.bind(x)
        names = self.spread_fields + self.number_fields
        fields = {name: spread(getattr(self, name), x, name) for name in names}
        function = type(self)(**(vars(self) | fields))
        flat, restore = self._arrange(x)
        return function, flat, restore

    def __call__(self, x: Any) -> Array:
        function, flat, _ = self._laid_out(x)
        return function._value(flat)

    def prox(self, v: Any, gamma: Any) -> Any:
        function, flat, restore = self._laid_out(v)
        gamma = as_step(gamma, flat.dtype)
        return restore(function._prox(flat, gamma) if flat.size else flat)

    def free(self, point: Any) -> Any:
        function, flat, restore = self._laid_out(point)
        return restore(function._free(flat))

    def confine(self, point: Any, target: Any) -> Any:
        function, flat, restore = self._laid_out(point)
        return restore(function._confine(flat, self._arrange(target)[0]))

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        function, flat, _ = self._laid_out(y)
        return function._conjugate(flat)

    def valid(self) -> Array:
        return is_weight([getattr(self, name) for name in self.spread_fields + self.number_fields])

    def bind(self, x: Any) -> Function:
        for name in self.spread_fields:
            check_fit(getattr(self, name), x, name)
        return self


class Homogeneous(Flat):
    """A norm or a cone. Its conjugate is the indicator of the points that its prox sends to 0."""

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return zero_like(y), is_negligible(self._prox(y, jnp.ones((), y.dtype)), y)


class Set(Flat):
    """The indicator of a closed convex set. Its prox is the projection, at every step."""

    def _contains(self, x: Array) -> Array:
        raise NotImplementedError

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        return jnp.where(self._contains(x), zero_like(x), jnp.inf)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return self._project(v)

    def value_in_domain(self, x: Any) -> Array:
        return zero_like(x)
