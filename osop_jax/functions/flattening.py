"""Functions of any pytree, seen as functions of one vector."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import float_dtype
from osop_jax.functions import as_function, points
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import Scaled, Shifted
from osop_jax.functions.entrywise import ElasticNet, Kinked
from osop_jax.functions.slices import Sliced
from osop_jax.functions.templates import Homogeneous, Set


@pytree
class Flat(Function):
    """A bound function, taking and giving vectors of its layout's type."""

    inner: Function
    layout: points.Layout = static()

    def __call__(self, x: Array) -> Array:
        return self._number(self.inner(self.layout.unflatten(x)))

    def prox(self, v: Array, gamma: Any) -> Array:
        return self.layout.flatten(self.inner.prox(self.layout.unflatten(v), gamma))

    def prox_and_value(self, v: Array, gamma: Any) -> tuple[Array, Array]:
        point, value = self.inner.prox_and_value(self.layout.unflatten(v), gamma)
        return self.layout.flatten(point), self._number(value)

    def value_in_domain(self, x: Array) -> Array:
        return self._number(self.inner.value_in_domain(self.layout.unflatten(x)))

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self.inner.value_and_grad(self.layout.unflatten(x))
        return self._number(value), self.layout.flatten(gradient)

    def lipschitz(self) -> Array | None:
        constant = self.inner.lipschitz()
        return None if constant is None else self._number(constant)

    def free(self, point: Array) -> Array:
        return self.layout.flatten_marks(self.inner.free(self.layout.unflatten(point))).astype(bool)

    def confine(self, point: Array, target: Array) -> Array:
        return self.layout.flatten(self.inner.confine(*map(self.layout.unflatten, (point, target))))

    def valid(self) -> Array:
        return self.inner.valid()

    def convex(self) -> Array:
        return self.inner.convex()

    def majorant(self, x: Array) -> "Flat":
        return Flat(self.inner.majorant(self.layout.unflatten(x)), self.layout)

    def factor(self, gamma: Array) -> "Flat":
        return Flat(self.inner.factor(gamma), self.layout)

    def _number(self, value: Any) -> Array:
        return jnp.asarray(value, self.layout.dtype)


def flatten_functions(x: Any, name: str, **functions: Any) -> tuple[Any, list[Flat]]:
    """Check a user's point and functions against each other, and settle their precision."""
    given = [as_function(function, label) for label, function in functions.items()]
    dtype = float_dtype(*jax.tree.leaves((x, given)))
    x = points.as_tree(x, name, dtype)
    layout = points.layout_of(x, dtype)
    return x, [Flat(function.bind(layout.example()), layout) for function in given]


def require_smooth(f: Any) -> Function:
    """The argument `f` as a function. It raises unless that is smooth."""
    function = as_function(f, "f")
    if not function.smooth:
        raise TypeError(
            f"`f` must be smooth, but is {type(f).__name__}. Pass a penalty or a set as `g`; for "
            "more of them, use `terms` or osop.solve_admm."
        )
    return function


def flatten_problem(f: Any, g: Any, x: Any, name: str) -> tuple[Any, Flat, Flat]:
    """As `flatten_functions`, for a smooth `f` and a proximable `g`."""
    f = require_smooth(f)
    if not isinstance(g, Function):
        raise TypeError(
            f"`g` must come from osop.functions, but is {type(g).__name__}. For no penalty use "
            "zero(), and for your own, proximable(value, prox)."
        )
    x, (flat_f, flat_g) = flatten_functions(x, name, f=f, g=g)
    return x, flat_f, flat_g


def innermost(function: Function) -> Function:
    """The function without the layout, the factors and the shifts that wrap it."""
    if isinstance(function, Flat):
        return innermost(function.inner)
    return innermost(function.f) if isinstance(function, Scaled | Shifted) else function


def is_finite_everywhere(function: Function) -> bool:
    """Whether the domain is known to be the whole space."""
    function = innermost(function)
    if isinstance(function, Sliced):
        return is_finite_everywhere(function.f)
    is_penalty = isinstance(function, Homogeneous | ElasticNet | Kinked)
    return function.smooth or (is_penalty and not isinstance(function, Set))
