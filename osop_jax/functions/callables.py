"""Functions that the user writes in Python."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.closure import Closure, Keyed, lift
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import float_dtype, is_complex, number_dtype
from osop_jax.functions.base import Function
from osop_jax.functions.newton import Smooth
from osop_jax.functions.points import as_step, is_leaf, require_complex, shape_of


def _describe(x: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(shape_of(leaf), number_dtype(leaf)), x)


@pytree
class _Unbound:
    """A Python callable that has not yet been traced."""

    function: Keyed = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function.value(*arguments)


def _hold(function: Callable[..., Any]) -> Any:
    return _Unbound(Keyed(function, id(function)))


def _trace(function: Any, *examples: Any) -> tuple[Closure, Any]:
    """The callable as a pytree, and a description of what it returns."""
    if not isinstance(function, Closure):
        function = lift(function, *examples)
    traced = [kind.shape for kind in function.takes]
    if traced != (given := [leaf.shape for leaf in jax.tree.leaves(examples)]):
        raise ValueError(f"This function is bound to the shapes {traced}, but got {given}.")
    return function, function.returns


def _trace_value(function: Any, x: Any, name: str) -> Closure:
    closure, out = _trace(function, _describe(x))
    if getattr(out, "shape", None) != ():
        found = f"shape {out.shape}" if hasattr(out, "shape") else f"a {type(out).__name__}"
        raise ValueError(f"`{name}` must return one number, but returns {found}. Sum its terms.")
    _require_real_value(out, name)
    return closure


def _require_real_value(value: Any, name: str) -> None:
    if is_complex(value):
        raise TypeError(
            f"`{name}` must return a real number, but returns a complex one. Write a squared "
            "modulus as `jnp.abs(z) ** 2`, or take the real part."
        )


def _evaluate(function: Any, x: Any, name: str) -> Array:
    value = function(x)
    _require_real_value(value, name)
    return jnp.asarray(value, float_dtype(*jax.tree.leaves(x)))


@pytree
class SmoothCallable(Smooth):
    """A differentiable Python function. `name` is the argument that it was passed as."""

    function: Any
    name: str = static(default="f")

    def __call__(self, x: Any) -> Array:
        return _evaluate(self.function, x, self.name)

    def bind(self, x: Any) -> Function:
        return SmoothCallable(_trace_value(self.function, x, self.name), self.name)


def _require_same_field(output: Any, point: Any) -> None:
    for new, old in zip(jax.tree.leaves(output), jax.tree.leaves(point), strict=True):
        if is_complex(new):
            require_complex(old, "prox(v, gamma)")


@pytree
class Proximable(Function):
    """A function given by Python callables for its value and its prox."""

    value: Any
    operator: Any

    def __call__(self, x: Any) -> Array:
        return _evaluate(self.value, x, "value")

    def value_in_domain(self, x: Any) -> Array:
        value = self(x)
        return jnp.where(value == jnp.inf, 0, value)

    def prox(self, v: Any, gamma: Any) -> Any:
        point = self.operator(v, as_step(gamma, float_dtype(*jax.tree.leaves(v))))
        _require_same_field(point, v)
        return jax.tree.map(lambda new, old: jnp.asarray(new, number_dtype(old)), point, v)

    def bind(self, x: Any) -> Function:
        x = _describe(x)
        step = jax.ShapeDtypeStruct((), float_dtype(*jax.tree.leaves(x)))
        operator, out = _trace(self.operator, x, step)
        found = jax.tree.map(shape_of, out)
        wanted = jax.tree.map(shape_of, x)
        if found != wanted:
            raise ValueError(f"`prox` must return the shape of its point, {wanted}, not {found}.")
        _require_same_field(out, x)
        return Proximable(_trace_value(self.value, x, "value"), operator)


def as_function(f: Any, name: str) -> Function:
    """A `Function` as it is, or a Python callable as a smooth one. `name` is for error messages."""
    if isinstance(f, Function):
        if is_leaf(f):
            raise TypeError(
                f"`{name}` is a {type(f).__name__}, which is not a pytree. Put "
                "@osop.functions.function on its class, and declare its data as fields."
            )
        return f
    if str(getattr(f, "__module__", "")).startswith("osop_jax.functions") and hasattr(
        f, "__name__"
    ):
        raise TypeError(f"`{name}` is `{f.__name__}` itself. Call it: `{f.__name__}(...)`.")
    if not callable(f):
        raise TypeError(
            f"`{name}` must be a function from osop.functions or a Python callable, but is "
            f"{type(f).__name__}."
        )
    return SmoothCallable(_hold(f), name)


def proximable(value: Callable[[Any], Any], prox: Callable[[Any, Any], Any]) -> Function:
    """Your own convex function. Solves differentiate and batch whatever the callables capture.

    Args:
        value: `x ↦ g(x)`, one number. For a set, 0 inside and infinity outside; an infinite value
            at an output of `prox` is put down to rounding, and counts as 0.
        prox: `(v, gamma) ↦ argminₓ g(x) + ‖x − v‖²/(2γ)`, written with JAX.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> hinge = osop.functions.proximable(
        ...     lambda x: jnp.maximum(x, 0).sum(), lambda v, gamma: v - jnp.clip(v, 0, gamma)
        ... )
        >>> hinge.prox(jnp.array([-1.0, 3.0]), 1.0).tolist()
        [-1.0, 2.0]
    """
    for name, given in (("value", value), ("prox", prox)):
        if not callable(given):
            raise TypeError(f"`{name}` must be a Python callable, but is {type(given).__name__}.")
    return Proximable(_hold(value), _hold(prox))
