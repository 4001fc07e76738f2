"""Functions of any pytree, seen as functions of one vector."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import as_array, dtype_for, float_dtype
from osop_jax.functions import as_function
from osop_jax.functions.base import Function
from osop_jax.linalg.real_form import from_parts, to_parts


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a tree lie in a real vector of type `dtype`.

    A complex leaf lies there as its real part and then its imaginary part. `types` holds each
    leaf's own type.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    types: tuple[np.dtype, ...]

    def flatten(self, tree: Any) -> Array:
        parts = []
        for leaf, dtype in zip(self.structure.flatten_up_to(tree), self.types, strict=True):
            entries = jnp.ravel(jnp.asarray(leaf, dtype))
            parts.append(to_parts(entries) if dtype.kind == "c" else entries)
        return jnp.concatenate(parts)

    def flatten_marks(self, tree: Any) -> Array:
        """A tree with one mark for each entry, as a vector in which both parts of it have it."""
        parts = []
        for leaf, dtype in zip(self.structure.flatten_up_to(tree), self.types, strict=True):
            parts += [jnp.ravel(jnp.asarray(leaf))] * _count_parts(dtype)
        return jnp.concatenate(parts)

    def unflatten(self, vector: Array) -> Any:
        counts = map(_count_parts, self.types)
        sizes = [count * math.prod(shape) for count, shape in zip(counts, self.shapes, strict=True)]
        pieces = zip(jnp.split(vector, np.cumsum(sizes)[:-1]), self.types, strict=True)
        leaves = [from_parts(piece) if dtype.kind == "c" else piece for piece, dtype in pieces]
        return self.structure.unflatten(map(jnp.reshape, leaves, self.shapes))

    def example(self) -> Any:
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.types))

    def conform(self, tree: Any, name: str) -> Any:
        """The tree with leaves of this layout's types. It raises if they do not fit them."""
        tree = as_tree(tree, name, self.dtype)
        given = layout_of(tree, self.dtype)
        if (given.structure, given.shapes) != (self.structure, self.shapes):
            wanted, found = (jax.tree.map(np.shape, t) for t in (self.example(), tree))
            raise ValueError(f"`{name}` must have the shapes {wanted}, but has {found}.")
        leaves = zip(jax.tree.leaves(tree), self.types, strict=True)
        return self.structure.unflatten([as_array(leaf, name, dtype) for leaf, dtype in leaves])


def _count_parts(dtype: np.dtype) -> int:
    return 2 if dtype.kind == "c" else 1


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(x, int | float | complex) for x in jax.tree.leaves(node)
    )


def as_tree(tree: Any, name: str, precision: Any) -> Any:
    """A user's point as a tree of real or complex arrays of that precision."""

    def convert(leaf: Any) -> Any:
        return as_array(leaf, name, dtype_for(leaf, precision))

    tree = jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)
    if not jax.tree.leaves(tree):
        raise ValueError(f"`{name}` holds no array. Pass an array, or a pytree of arrays.")
    return tree


def layout_of(tree: Any, precision: Any) -> Layout:
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(tuple(leaf.shape) for leaf in leaves)
    types = tuple(dtype_for(leaf, precision) for leaf in leaves)
    return Layout(structure, shapes, np.dtype(precision), types)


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
        return self.layout.flatten_marks(self.inner.free(self.layout.unflatten(point))).astype(bool)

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
    x = as_tree(x, name, dtype)
    layout = layout_of(x, dtype)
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
