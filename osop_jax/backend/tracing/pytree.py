"""Frozen dataclasses as pytrees, and what works on any tree."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from osop_jax.backend.tracing.export import register_for_export
from osop_jax.backend.tracing.fingerprint import content_key

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that belongs to the tree's structure: hashable, and never traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree."""
    # Not `register_dataclass`: its structures compare equal across classes with like fields, and
    # then `jit` may run the program that it compiled for another class.
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]

    names = data + fixed
    data_of = _getter(data)
    fixed_of = _getter(fixed)

    def flatten(node: T) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return data_of(node), fixed_of(node)

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, data), children, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(names, (*children, *statics), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    register_for_export(cls, data, fixed)
    return cls


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    """What reads these attributes. `attrgetter` is quick, but gives a tuple only for several."""
    if len(names) > 1:
        return operator.attrgetter(*names)
    if names:
        return lambda node: (getattr(node, names[0]),)
    return lambda _: ()


def _leaf_key(leaf: Any) -> Any:
    if isinstance(leaf, int | float):
        return leaf
    return content_key(leaf) if isinstance(leaf, Array | np.ndarray) else id(leaf)


class ByValue:
    """Equality and hashing by content, for pytrees of options that hold numbers or arrays."""

    def _content(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self)
        return structure, *map(_leaf_key, leaves)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())


def select(condition: Array, on_true: T, on_false: T) -> T:
    """`jnp.where` over two trees of one structure. Leaves that they share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), on_true, on_false)


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation is acting on some leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def count_entries(tree: Any) -> int:
    """How many numbers the leaves hold."""
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))


def same_layout(first: Any, second: Any) -> bool:
    """Whether two trees have one structure, and leaves of the same shapes and types."""
    a, a_structure = jax.tree.flatten(first)
    b, b_structure = jax.tree.flatten(second)
    return a_structure == b_structure and all(  # type: ignore[operator]
        (x.shape, x.dtype) == (y.shape, y.dtype) for x, y in zip(a, b, strict=True)
    )


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def moving_part(
    tree: Any, tangents: Any
) -> tuple[Callable[[list[Any]], Any], list[Any], list[Any]]:
    """Split off the leaves that have a tangent: a function that puts them back, them, and theirs.

    Differentiating in these alone spares the products with zero tangents of whole matrices.
    """
    leaves, structure = jax.tree.flatten(tree)
    dots = jax.tree.leaves(tangents)
    moving = [index for index, dot in enumerate(dots) if _moves(dot)]

    def rebuild(values: list[Any]) -> Any:
        replaced = dict(zip(moving, values, strict=True))
        return jax.tree.unflatten(
            structure, [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        )

    return rebuild, [leaves[i] for i in moving], [dots[i] for i in moving]
