"""New functions from old ones."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core.arrays import epsilon
from osop_jax.functions.base import Function
from osop_jax.functions.callables import as_function
from osop_jax.functions.duality import conjugate_value
from osop_jax.functions.entrywise import L1, ElasticNet, Kinked, Zero
from osop_jax.functions.kinks import products
from osop_jax.functions.norms import Norms
from osop_jax.functions.points import (
    as_point,
    as_step,
    check_fit,
    everywhere,
    flatten,
    is_weight,
    nonzero,
    number,
    parameter,
    per_leaf,
    precision_of,
    spread,
)
from osop_jax.functions.templates import is_within, zero_like

# Penalties that are finite everywhere, so that no rounding can leave their domain.
_FINITE = (L1, ElasticNet, Kinked, Norms)


@pytree
class _Wrapper(Function):
    """A function `f`, changed by the data `c`."""

    f: Function
    c: Any

    @property
    def smooth(self) -> bool:
        return self.f.smooth

    def prox(self, v: Any, gamma: Any) -> Any:
        return self.prox_and_value(v, gamma)[0]

    def pool(self, values: Any, how: str) -> Any:
        return self.f.pool(values, how)

    def convex(self) -> Array:
        return self.f.convex()

    def bind(self, x: Any) -> Function:
        return dataclasses.replace(self, f=self.f.bind(x))


@pytree
class Scaled(_Wrapper):
    """`c·f(x)`."""

    def _times(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(self.c, jnp.result_type(leaf)) * leaf, tree)

    def __call__(self, x: Any) -> Array:
        value = self.f(x)
        outside = value == jnp.inf
        # At `c = 0`, a set stays a set, and 0·∞ must not give NaN.
        return jnp.where(outside, value, self._times(jnp.where(outside, 0, value)))

    def value_in_domain(self, x: Any) -> Array:
        return self._times(self.f.value_in_domain(x))

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        return self._times(self.f.value_and_grad(x))

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        step = as_step(gamma, precision_of(v))
        point, value = self.f.prox_and_value(v, self.c * step)
        return point, self._times(value)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self.f.diagonal_prox(v, self._times(per_leaf(steps, v, "steps")))

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        """The conjugate is `c·f*(y/c)`."""
        c = nonzero(self.c, zero_like(v))
        arguments = as_point(v), per_leaf(steps, v, "steps")
        point = self.f.conjugate_prox(*jax.tree.map(lambda leaf: leaf / c, arguments))
        return jax.tree.map(lambda leaf: c * leaf, point)

    def lipschitz(self) -> Array | None:
        return lax.stop_gradient(self._times(self.f.lipschitz()))

    def free(self, point: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf | (self.c == 0), self.f.free(point))

    def confine(self, point: Any, target: Any) -> Any:
        return select(jnp.asarray(self.c == 0), target, self.f.confine(point, target))

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        flat, restore = flatten(y)
        c = nonzero(self.c, flat)
        value, inside = conjugate_value(self.f, restore(flat / c))
        return c * value, inside

    def valid(self) -> Array:
        return self.f.valid() & is_weight(self.c)

    def factor(self, gamma: Array) -> Function:
        return Scaled(self.f.factor(self.c * gamma), self.c)


@pytree
class Shifted(_Wrapper):
    """`f(x − c)`."""

    def _move(self, x: Any, sign: int) -> Any:
        check_fit(self.c, x, "c")
        return jax.tree.map(lambda leaf, c: leaf + sign * c, as_point(x), per_leaf(self.c, x, "c"))

    def __call__(self, x: Any) -> Array:
        inner = self._move(x, -1)
        value = self.f(inner)
        if self.smooth or isinstance(self.f, _FINITE):
            return value
        # Adding and subtracting c can round a projection to just outside its set.
        f, fixed = lax.stop_gradient((self.f.bind(inner), inner))
        flat = flatten(fixed)[0]
        # The prox of so short a step is the projection onto the domain.
        projected, _ = flatten(f.prox(fixed, epsilon(flat) ** 2))
        distance = jnp.abs(projected - flat)
        size = jnp.max(jnp.abs(flatten(x)[0]) + jnp.abs(flat))
        near = is_within(distance, size)
        return jnp.where((value == jnp.inf) & near, self.f.value_in_domain(inner), value)

    def value_in_domain(self, x: Any) -> Array:
        return self.f.value_in_domain(self._move(x, -1))

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        return self.f.value_and_grad(self._move(x, -1))

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        point, value = self.f.prox_and_value(self._move(v, -1), gamma)
        return self._move(point, 1), value

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._move(self.f.diagonal_prox(self._move(v, -1), steps), 1)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        """The conjugate is `f*(y) + ⟨c, y⟩`."""
        check_fit(self.c, v, "c")
        parts = as_point(v), per_leaf(steps, v, "steps"), per_leaf(self.c, v, "c")
        moved = jax.tree.map(lambda leaf, step, c: leaf - step * c, *parts)
        return self.f.conjugate_prox(moved, steps)

    def lipschitz(self) -> Array | None:
        return self.f.lipschitz()

    def free(self, point: Any) -> Any:
        return self.f.free(self._move(point, -1))

    def confine(self, point: Any, target: Any) -> Any:
        inner = self._move(target, -1)
        stopped = self.f.confine(self._move(point, -1), inner)
        # An entry that was not stopped is spared the rounding of the shift there and back.
        kept = flatten(stopped)[0] == flatten(inner)[0]
        flat, restore = flatten(target)
        shifted_back, _ = flatten(self._move(stopped, 1))
        return restore(jnp.where(kept, flat, shifted_back))

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        value, inside = conjugate_value(self.f, y)
        return value + jnp.sum(products(flatten(y)[0], spread(self.c, y, "c"))), inside

    def valid(self) -> Array:
        return self.f.valid() & everywhere(jnp.isfinite, self.c)

    def bind(self, x: Any) -> Function:
        check_fit(self.c, x, "c")
        return super().bind(x)

    def factor(self, gamma: Array) -> Function:
        return Shifted(self.f.factor(gamma), self.c)


def _is_function(node: Any) -> bool:
    return isinstance(node, Function)


@pytree
class Separable(Function):
    """`Σₖ fₖ(xₖ)`, for a tree of functions that is a prefix of the point."""

    functions: Any

    @property
    def _parts(self) -> list[Function]:
        return jax.tree.leaves(self.functions, is_leaf=_is_function)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.functions, is_leaf=_is_function)

    def _each(self, action: Callable[[Function, Any], Any], x: Any) -> list[Any]:
        try:
            blocks = self._structure.flatten_up_to(x)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`functions` has the structure {self._structure}, but the point has "
                f"{jax.tree.structure(x)}. Give one function for each block of the point."
            ) from error
        return list(map(action, self._parts, blocks))

    def _each_pair(self, method: str, first: Any, second: Any) -> Any:
        """Each function's method, applied to its blocks of two trees like the point."""
        calls = self._each(lambda f, block: functools.partial(getattr(f, method), block), first)
        blocks = self._structure.flatten_up_to(second)
        return self._structure.unflatten(map(operator.call, calls, blocks))

    @property
    def smooth(self) -> bool:
        return all(f.smooth for f in self._parts)

    def __call__(self, x: Any) -> Array:
        return sum(self._each(lambda f, block: f(block), x), zero_like(x))

    def value_in_domain(self, x: Any) -> Array:
        return sum(self._each(lambda f, block: f.value_in_domain(block), x), zero_like(x))

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        results = self._each(lambda f, block: f.value_and_grad(block), x)
        values, gradients = zip(*results, strict=True)
        return sum(values, zero_like(x)), self._structure.unflatten(gradients)

    def prox(self, v: Any, gamma: Any) -> Any:
        return self._structure.unflatten(self._each(lambda f, block: f.prox(block, gamma), v))

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        results = self._each(lambda f, block: f.prox_and_value(block, gamma), v)
        points, values = zip(*results, strict=True)
        return self._structure.unflatten(points), sum(values, zero_like(v))

    def pool(self, values: Any, how: str) -> Any:
        return self._structure.unflatten(self._each(lambda f, block: f.pool(block, how), values))

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._each_pair("diagonal_prox", v, per_leaf(steps, v, "steps"))

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self._each_pair("conjugate_prox", v, per_leaf(steps, v, "steps"))

    def lipschitz(self) -> Array | None:
        constants: list[Any] = [f.lipschitz() for f in self._parts]
        if any(constant is None for constant in constants):
            return None
        return functools.reduce(jnp.maximum, constants)

    def free(self, point: Any) -> Any:
        return self._structure.unflatten(self._each(lambda f, block: f.free(block), point))

    def confine(self, point: Any, target: Any) -> Any:
        return self._each_pair("confine", point, target)

    def conjugate_at(self, y: Any) -> tuple[Array, Array]:
        values, inside = zip(*self._each(conjugate_value, y), strict=True)
        return sum(values, zero_like(y)), functools.reduce(operator.and_, inside)

    def valid(self) -> Array:
        return functools.reduce(operator.and_, [f.valid() for f in self._parts])

    def convex(self) -> Array:
        return functools.reduce(operator.and_, [f.convex() for f in self._parts])

    def bind(self, x: Any) -> Function:
        return Separable(self._structure.unflatten(self._each(lambda f, block: f.bind(block), x)))

    def factor(self, gamma: Array) -> Function:
        return Separable(self._structure.unflatten([f.factor(gamma) for f in self._parts]))


def separable(functions: Any) -> Function:
    """`Σₖ fₖ(xₖ)`: a function for each block of a point.

    Args:
        functions: A dict, tuple or other tree of functions, shaped like the top of the point.
            None stands for `zero()`.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> g = osop.functions.separable({"w": osop.functions.l1(2.0), "bias": None})
        >>> g({"w": jnp.array([1.0, -1.0]), "bias": 5.0}).item()
        4.0
    """
    parts = jax.tree.map(
        lambda f: Zero() if f is None else as_function(f, "functions"),
        functions,
        is_leaf=lambda node: node is None or callable(node),
    )
    if not jax.tree.leaves(parts, is_leaf=_is_function):
        raise ValueError("`functions` is empty. Give one function for each block of the point.")
    return Separable(parts)


def scaled(f: Any, c: Any) -> Function:
    """`c·f(x)`, for a number `c ≥ 0`. A set stays the same set, also for `c = 0`."""
    return Scaled(as_function(f, "f"), number(c, "c"))


def shifted(f: Any, c: Any) -> Function:
    """`f(x − c)`, for a number `c`, an array that broadcasts to the point, or a tree like it."""
    return Shifted(as_function(f, "f"), parameter(c, "c", allow_complex=True))
