"""Functions of any pytree, seen as functions of one vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.pytree import pytree, static
from osop_jax.core.arrays import as_array, float_dtype
from osop_jax.functions import as_function
from osop_jax.functions.base import Function


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a tree lie in a vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype

    def flatten(self, tree: Any, dtype: Any = None) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(jnp.asarray(x, dtype or self.dtype)) for x in leaves])

    def unflatten(self, vector: Array) -> Any:
        parts = jnp.split(vector, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))

    def example(self) -> Any:
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, self.dtype) for s in self.shapes)

    def conform(self, tree: Any, name: str) -> Any:
        """The tree with leaves of this layout's type. It raises if they have other shapes."""
        tree = _as_tree(tree, name, self.dtype)
        if layout_of(tree, self.dtype) != self:
            wanted, found = (jax.tree.map(np.shape, t) for t in (self.example(), tree))
            raise ValueError(f"`{name}` must have the shapes {wanted}, but has {found}.")
        return tree


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(isinstance(x, int | float) for x in jax.tree.leaves(node))


def _as_tree(tree: Any, name: str, dtype: Any) -> Any:
    tree = jax.tree.map(lambda x: as_array(x, name, dtype), tree, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(tree):
        raise ValueError(f"`{name}` holds no array. Pass an array, or a pytree of arrays.")
    return tree


def layout_of(tree: Any, dtype: Any) -> Layout:
    leaves, structure = jax.tree.flatten(tree)
    return Layout(structure, tuple(tuple(leaf.shape) for leaf in leaves), np.dtype(dtype))


@pytree
class Flat(Function):
    """A bound function, taking and giving vectors of its layout's type."""

    inner: Function
    layout: Layout = static()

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
        return self.layout.flatten(self.inner.free(self.layout.unflatten(point)), bool)

    def confine(self, point: Array, target: Array) -> Array:
        return self.layout.flatten(self.inner.confine(*map(self.layout.unflatten, (point, target))))

    def valid(self) -> Array:
        return self.inner.valid()

    def convex(self) -> Array:
        return self.inner.convex()

    def factor(self, gamma: Array) -> "Flat":
        return Flat(self.inner.factor(gamma), self.layout)

    def _number(self, value: Any) -> Array:
        return jnp.asarray(value, self.layout.dtype)


def flatten_functions(x: Any, name: str, **functions: Any) -> tuple[Any, list[Flat]]:
    """Check a user's point and functions against each other, and settle their precision."""
    given = [as_function(function, label) for label, function in functions.items()]
    dtype = float_dtype(*jax.tree.leaves((x, given)))
    x = _as_tree(x, name, dtype)
    layout = layout_of(x, dtype)
    return x, [Flat(function.bind(layout.example()), layout) for function in given]


def flatten_problem(f: Any, g: Any, x: Any, name: str) -> tuple[Any, Flat, Flat]:
    """As `flatten_functions`, for a smooth `f` and a proximable `g`."""
    if not as_function(f, "f").smooth:
        raise TypeError(
            f"`f` must be smooth, but is {type(f).__name__}. Pass a penalty or a set as `g`; for "
            "two of them, use osop.solve_admm."
        )
    if not isinstance(g, Function):
        raise TypeError(
            f"`g` must come from osop.functions, but is {type(g).__name__}. For no penalty use "
            "zero(), and for your own, proximable(value, prox)."
        )
    x, (flat_f, flat_g) = flatten_functions(x, name, f=f, g=g)
    return x, flat_f, flat_g
