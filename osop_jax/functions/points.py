"""Points as flat vectors, and parameters laid out to match them."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.core.arrays import as_array, as_scalar, dtype_for, epsilon, float_dtype, is_complex
from osop_jax.linalg.matrices import from_parts, to_parts
from osop_jax.linalg.vectors import probe_vectors


def shape_of(leaf: Any) -> tuple[int, ...]:
    """The shape of an array, of its description, or of a Python number."""
    return tuple(getattr(leaf, "shape", ()))


def count_of(x: Any) -> int:
    """The number of entries in a point, or in its description."""
    return sum(math.prod(shape_of(leaf)) for leaf in jax.tree.leaves(x))


def is_leaf(tree: Any) -> bool:
    """Whether a tree is a single array."""
    return jax.tree_util.all_leaves([tree])


def children(tree: Any) -> tuple[list[Any], Any]:
    """The top level of a tree: its subtrees, and its structure."""
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def precision_of(x: Any) -> np.dtype:
    """The real type in which a point is worked on."""
    return float_dtype(*jax.tree.leaves(x))


def as_point(x: Any) -> Any:
    """A tree with JAX arrays of one precision as its leaves, each real or complex as it was."""
    precision = precision_of(x)
    return jax.tree.map(
        lambda leaf: jnp.asarray(as_array(leaf, "x", dtype_for(leaf, precision))), x
    )


@dataclasses.dataclass(frozen=True)
class Layout:
    """How the leaves of a tree lie in a vector of type `dtype`. `types` holds each leaf's own.

    In a real vector, a complex leaf lies as its real part and then its imaginary part. From a
    complex vector, a real leaf takes the real part.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    types: tuple[np.dtype, ...]

    def _count_parts(self, dtype: np.dtype) -> int:
        return 2 if dtype.kind == "c" and self.dtype.kind != "c" else 1

    def flatten(self, tree: Any) -> Array:
        parts = []
        for leaf, dtype in zip(self.structure.flatten_up_to(tree), self.types, strict=True):
            entries = jnp.ravel(jnp.asarray(leaf, dtype))
            is_split = self._count_parts(dtype) == 2
            parts.append(to_parts(entries) if is_split else entries.astype(self.dtype))
        return jnp.concatenate(parts)

    def flatten_marks(self, tree: Any) -> Array:
        """A tree with one mark for each entry, as a vector in which both parts of it have it."""
        parts = []
        for leaf, dtype in zip(self.structure.flatten_up_to(tree), self.types, strict=True):
            parts += [jnp.ravel(jnp.asarray(leaf))] * self._count_parts(dtype)
        return jnp.concatenate(parts)

    def unflatten(self, vector: Array) -> Any:
        def leaf(piece: Array, dtype: np.dtype, shape: tuple[int, ...]) -> Array:
            if self._count_parts(dtype) == 2:
                return from_parts(piece).reshape(shape)
            return (piece if dtype.kind == "c" else piece.real).reshape(shape)

        sizes = np.multiply([*map(math.prod, self.shapes)], [*map(self._count_parts, self.types)])
        pieces = jnp.split(vector, np.cumsum(sizes)[:-1]) if len(sizes) > 1 else [vector]
        return self.structure.unflatten(map(leaf, pieces, self.types, self.shapes))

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
    """That of a tree, or of its description, in a real vector of this precision."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(map(shape_of, leaves))
    types = tuple(dtype_for(leaf, precision) for leaf in leaves)
    return Layout(structure, shapes, np.dtype(precision), types)


def flatten(x: Any) -> tuple[Array, Callable[[Array], Any]]:
    """All entries of a tree as one vector, which is complex if any leaf is; and the way back."""
    x = as_point(x)
    layout = layout_of(x, precision_of(x))
    layout = dataclasses.replace(layout, dtype=np.result_type(*layout.types))
    return layout.flatten(x), layout.unflatten


def in_types_of(like: Any, tree: Any) -> Any:
    """The tree in the types of another, whatever a user's function promoted it to."""
    return jax.tree.map(lambda old, new: new.astype(old.dtype), like, tree)


def probe(like: Any, precision: Any, seed: Any = 0) -> Any:
    """A real tree of fixed, irregular entries of about 1."""
    leaves, structure = jax.tree.flatten(like)
    seeds = jnp.asarray(seed) * len(leaves) + jnp.arange(len(leaves))
    return jax.tree.unflatten(
        structure,
        [
            probe_vectors(1, leaf.size, precision, seed=own).reshape(leaf.shape)
            for leaf, own in zip(leaves, seeds, strict=True)
        ],
    )


def as_step(gamma: Any, dtype: Any) -> Array:
    """The step of a prox. One that is on the host is checked."""
    step = as_scalar(gamma, "gamma", jnp.finfo(dtype).dtype)
    if isinstance(step, np.ndarray) and not 0 <= step < np.inf:
        raise ValueError(f"`gamma` must be finite and not negative, but is {gamma}.")
    return jnp.asarray(step)


def nonzero(factor: Any, like: Array) -> Array:
    """A step or a scale, with 0 replaced by a number small enough to give the limit."""
    factor = jnp.asarray(factor, float_dtype(like))
    return jnp.where(factor == 0, factor + epsilon(like) ** 2, factor)


def as_rows(x: Any, count: int) -> tuple[Array, Callable[[Array], Any]]:
    """The entries of an array as a floating matrix with this many rows, and the way back."""
    flat, restore = flatten(x)
    return flat.reshape(count, flat.size // max(count, 1)), restore


def array_shape(x: Any, owner: str, wanted: str, fits: Callable[..., bool]) -> tuple[int, ...]:
    """The shape of a point that must be one array, of a shape that `fits`."""
    if not is_leaf(x):
        raise TypeError(
            f"{owner} needs one array as its point, but got a {type(x).__name__}. Pass an array, "
            "or apply it to one leaf with `separable`."
        )
    if not fits(shape_of(x)):
        raise ValueError(f"{owner} needs a point {wanted}, but got shape {shape_of(x)}.")
    return shape_of(x)


def require_shape(x: Any, owner: str, shape: tuple[int, ...]) -> None:
    """Raise unless the point is one array of this shape."""
    array_shape(x, owner, f"of shape {shape}", lambda found: found == shape)


def _weak(array: Any) -> Any:
    if not isinstance(array, np.ndarray) or array.ndim:
        return array
    return complex(array) if is_complex(array) else float(array)


def number(value: Any, name: str) -> Any:
    """A parameter that is one number. A host number becomes a float, which widens nothing."""
    return _weak(as_scalar(value, name))


def number_or_vector(value: Any, name: str) -> Any:
    """A parameter that is one number, or a list of them."""
    array = as_array(value, name)
    if array.ndim > 1:
        raise ValueError(f"`{name}` must be a number or a vector, but has shape {array.shape}.")
    return _weak(array)


def parameter(value: Any, name: str, *, allow_complex: bool = False) -> Any:
    """A parameter that is a number, an array, or a tree of them."""
    numbers = isinstance(value, list) and not any(map(shape_of, jax.tree.leaves(value)))
    if value is None or (numbers and not any(isinstance(item, dict) for item in value)):
        return as_array(value, name, allow_complex=allow_complex)
    if is_leaf(value):
        return _weak(as_array(value, name, allow_complex=allow_complex))
    convert = functools.partial(parameter, name=name, allow_complex=allow_complex)
    return jax.tree.map(convert, value, is_leaf=_is_list_inside(value))


def _is_list_inside(root: Any) -> Callable[[Any], bool]:
    return lambda node: isinstance(node, list) and node is not root


def _pair(value: Any, x: Any, name: str) -> list[tuple[Any, Any]]:
    """The part of a parameter for each leaf of the point, with that leaf."""
    if is_leaf(value) and not shape_of(value):
        return [(value, leaf) for leaf in jax.tree.leaves(x)]
    if is_leaf(x) and not isinstance(value, dict):
        part = as_array(value, name, allow_complex=True)
        shape = shape_of(x)
        # Broadcasting aligns the last axes.
        sizes = zip(part.shape[::-1], shape[::-1], strict=False)
        if part.ndim > len(shape) or any(size not in (1, full) for size, full in sizes):
            raise ValueError(
                f"`{name}` has shape {part.shape}, which does not fit a point of shape {shape}. "
                "Give one number, or one for each entry."
            )
        return [(part, x)]
    if isinstance(x, list) and is_leaf(value):
        value = list(value)
    parts, structure = children(value)
    blocks, wanted = children(x)
    if structure != wanted:
        raise ValueError(
            f"`{name}` has the structure {structure}, but the point has {wanted}. Give one "
            "number, or a tree like the point."
        )
    return [p for part, block in zip(parts, blocks, strict=True) for p in _pair(part, block, name)]


def check_fit(value: Any, x: Any, name: str) -> None:
    """Raise unless a parameter can be spread over the point."""
    for part, leaf in _pair(value, x, name):
        if is_complex(part):
            require_complex(leaf, name)


def require_complex(x: Any, name: str) -> None:
    """Raise unless the point can hold the imaginary part of the complex argument `name`."""
    if not is_complex(x):
        raise TypeError(
            f"`{name}` is complex, but the point is real. Pass a complex point, such as `x0 + 0j`."
        )


def refusal_of_complex(owner: str) -> TypeError:
    """The error of a function that has no meaning at a complex point."""
    return TypeError(
        f"{owner} needs a point of real numbers, but got a complex one. Apply it to real "
        "variables, such as the real and imaginary parts as two leaves."
    )


def require_real(x: Any, owner: str) -> None:
    """Raise if any leaf of the point is complex."""
    if is_complex(x):
        raise refusal_of_complex(owner)


def per_leaf(value: Any, x: Any, name: str) -> Any:
    """A parameter as a tree like the point, in its precision. Each leaf broadcasts to its own."""
    precision = precision_of(x)

    def aligned(part: Any, leaf: Any) -> Array:
        part = jnp.asarray(part, dtype_for(part, precision))
        missing = len(shape_of(leaf)) - part.ndim
        return jnp.expand_dims(part, range(missing)) if part.ndim else part

    parts = [aligned(*pair) for pair in _pair(value, x, name)]
    return jax.tree.unflatten(jax.tree.structure(x), parts)


def spread(value: Any, x: Any, name: str) -> Array:
    """A parameter in the point's precision: one number, or a vector that matches `flatten(x)`."""
    dtype = dtype_for(value, precision_of(x))
    if is_leaf(value) and not shape_of(value):
        return jnp.asarray(value, dtype)
    parts = [
        jnp.broadcast_to(jnp.asarray(part, dtype), shape_of(leaf))
        for part, leaf in _pair(value, x, name)
    ]
    return jnp.concatenate([part.ravel() for part in parts])


def everywhere(test: Callable[[Array], Array], *trees: Any) -> Array:
    """Whether every entry of every leaf passes the test."""
    passed = [jnp.all(test(jnp.asarray(leaf))) for leaf in jax.tree.leaves(trees)]
    return jnp.all(jnp.asarray(passed, bool))


def is_weight(*trees: Any) -> Array:
    """Whether every entry is finite and not negative."""
    return everywhere(lambda leaf: jnp.isfinite(leaf) & (leaf >= 0), *trees)
