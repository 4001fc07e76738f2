"""Base classes for functions that are written for one array of a point's entries."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import epsilon, is_complex, max_abs, number_dtype
from osop_jax.functions.base import Function, is_mean
from osop_jax.functions.points import (
    as_point,
    as_step,
    check_fit,
    flatten,
    is_weight,
    per_leaf,
    precision_of,
    require_complex,
    require_real,
    require_shape,
    spread,
)
from osop_jax.linalg.matrices import from_parts, to_parts

# A projection and the test of its result each round several times, in sums and norms.
_PROJECTION_ROUNDINGS = 32


def is_within(excess: Array, size: Array) -> Array:
    """Whether an excess is no more than the rounding of a projection, for numbers of this size."""
    return jnp.all(excess <= _PROJECTION_ROUNDINGS * epsilon(excess) * size)


def is_negligible(error: Array, beside: Array) -> Array:
    """Whether an error leaves half the digits of an array: the test after a longer computation."""
    return max_abs(error) <= epsilon(error) ** 0.5 * max_abs(beside)


def zero_like(x: Any) -> Array:
    """The real number 0 in the precision of a point."""
    return jnp.zeros((), precision_of(x))


def with_fields(function: Function, fields: dict[str, Any]) -> Any:
    """The function, with other values in some of its fields."""
    return type(function)(**(vars(function) | fields))


class ArrayFunction(Function):
    """A function of all entries of a tree.

    The fields named in `spread_fields` may vary by entry, and those in `number_fields` may not.
    The methods with an underscore see each of them as an array of the vector's precision.

    A norm or a set whose work could overflow names its `length_fields`: those that, scaled along
    with the point, scale the prox. A point near the largest number is then scaled down first.
    """

    spread_fields: tuple[str, ...] = ()
    number_fields: tuple[str, ...] = ()
    length_fields: tuple[str, ...] | None = None
    takes_complex = False

    @property
    def _name(self) -> str:
        """The name under which users know it."""
        return re.sub(r"(?<=.)(?=[A-Z][a-z]|L\d)", "_", type(self).__name__).lower()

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
        return with_fields(self, fields), *self._arrange(x)

    def _in_range(self, method: str, v: Array, *others: Any) -> Array:
        """A method that scales with the point, applied where its sums cannot overflow."""
        if self.length_fields is None:
            return getattr(self, method)(v, *others)
        # This leaves room for the sum of all entries, each times their number.
        factor = 2.0 ** -(2 * v.size.bit_length() + 4)
        peak = max_abs(lax.stop_gradient(v))
        scale = jnp.where(
            peak > factor * float(jnp.finfo(v.dtype).max), factor, jnp.ones_like(peak)
        )

        def scaled(value: Any) -> Array:
            dtype = number_dtype(value)
            return scale.astype(dtype) * jnp.asarray(value, dtype)

        fields = {name: scaled(getattr(self, name)) for name in self.length_fields}
        result = getattr(with_fields(self, fields), method)(scaled(v), *others)
        return result / scale.astype(result.dtype)

    def __call__(self, x: Any) -> Array:
        function, flat, _ = self._laid_out(x)
        return function._value(flat)

    def prox(self, v: Any, gamma: Any) -> Any:
        function, flat, restore = self._laid_out(v)
        gamma = as_step(gamma, flat.dtype)
        return restore(function._in_range("_prox", flat, gamma) if flat.size else flat)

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

    def valid_along(self, axes: tuple[int, ...]) -> Array:
        """`valid`, where the function acts on each slice along these axes."""
        return self.valid()

    def bind(self, x: Any) -> Function:
        if not self.takes_complex:
            require_real(x, self._name)
        for name in self.spread_fields:
            check_fit(getattr(self, name), x, name)
        return self


class Entrywise(ArrayFunction):
    """A sum of terms, one for each entry.

    The value and the proxes work on each leaf in its own shape, so they fuse with their
    neighbours and keep a sharding. There the fields and `gamma` broadcast to the leaf.
    """

    def _conjugate_prox(self, v: Array, gamma: Array) -> Array:
        raise NotImplementedError

    def _each_leaf(self, method: str, x: Any, *others: Any) -> Any:
        """A method with an underscore, applied to each leaf of trees like the point."""
        self.bind(x)
        names = self.spread_fields
        fields = [per_leaf(getattr(self, name), x, name) for name in names]

        def apply(*leaves: Array) -> Array:
            function = with_fields(self, dict(zip(names, leaves, strict=False)))
            return getattr(function, method)(*leaves[len(names) :])

        return jax.tree.map(apply, *fields, as_point(x), *others)

    def __call__(self, x: Any) -> Array:
        return jax.tree.reduce(jnp.add, self._each_leaf("_value", x))

    def prox(self, v: Any, gamma: Any) -> Any:
        return self.diagonal_prox(v, as_step(gamma, precision_of(v)))

    def pool(self, values: Any, how: str) -> Any:
        is_mean(how)
        return values

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self._each_leaf("_prox", v, per_leaf(steps, v, "steps"))

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        return self._each_leaf("_conjugate_prox", v, per_leaf(steps, v, "steps"))


class Homogeneous(ArrayFunction):
    """A norm or a cone. Its conjugate is the indicator of the points that its prox sends to 0."""

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return zero_like(y), is_negligible(self._prox(y, 1 + zero_like(y)), y)

    def _onto_dual_ball(self, v: Array) -> Array:
        return v - self._prox(v, 1 + zero_like(v))

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        """A projection, so the steps do not matter."""
        function, flat, restore = self._laid_out(v)
        return restore(function._in_range("_onto_dual_ball", flat) if flat.size else flat)


class Set(ArrayFunction):
    """The indicator of a closed convex set. Its prox is the projection, at every step."""

    def _contains(self, x: Array) -> Array:
        raise NotImplementedError

    def _project(self, v: Array) -> Array:
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        return jnp.where(self._contains(x), zero_like(x), jnp.inf)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return self._project(v)

    def __call__(self, x: Any) -> Array:
        function, flat, _ = self._laid_out(x)
        return function._in_range("_value", flat)

    def value_in_domain(self, x: Any) -> Array:
        return zero_like(x)


Method = TypeVar("Method", bound=Callable[..., Any])


def also_complex(method: Method) -> Method:
    """Pass a complex point on to the function that `bind` gives for it."""

    @functools.wraps(method)
    def dispatch(self: Function, *arguments: Any, **named: Any) -> Any:
        x = arguments[0] if arguments else named.get("x", named.get("v", named.get("y")))
        if is_complex(x):
            return getattr(self.bind(x), method.__name__)(*arguments, **named)
        return method(self, *arguments, **named)

    return cast(Method, dispatch)


@pytree
class OnParts(Function):
    """`f(to_parts(x))`, for a complex array `x` of the given shape.

    Attributes:
        owner, data: For error messages: the function, and its argument that is complex.
    """

    f: Function
    shape: tuple[int, ...] = static()
    owner: str = static()
    data: str = static()

    @property
    def smooth(self) -> bool:
        return self.f.smooth

    def _parts(self, x: Any) -> Array:
        self.bind(x)
        return to_parts(as_point(x))

    def __call__(self, x: Any) -> Array:
        return self.f(self._parts(x))

    def value_in_domain(self, x: Any) -> Array:
        return self.f.value_in_domain(self._parts(x))

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        value, gradient = self.f.value_and_grad(self._parts(x))
        return value, from_parts(gradient)

    def prox(self, v: Any, gamma: Any) -> Any:
        return from_parts(self.f.prox(self._parts(v), gamma))

    def conjugate_at(self, y: Any) -> tuple[Array, Array] | None:
        return self.f.conjugate_at(self._parts(y))

    def lipschitz(self) -> Array | None:
        return self.f.lipschitz()

    def valid(self) -> Array:
        return self.f.valid()

    def convex(self) -> Array:
        return self.f.convex()

    def bind(self, x: Any) -> Function:
        require_shape(x, self.owner, self.shape)
        require_complex(x, self.data)
        return self

    def factor(self, gamma: Array) -> Function:
        return dataclasses.replace(self, f=self.f.factor(gamma))
