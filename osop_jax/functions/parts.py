"""Functions that hold a matrix, at complex points: each is a real function of the two parts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import is_complex
from osop_jax.functions.base import Function
from osop_jax.functions.points import as_point, require_complex, require_shape
from osop_jax.linalg.real_form import from_parts, to_parts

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
