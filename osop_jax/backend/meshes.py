"""Solving data that is sharded over a mesh of devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

T = TypeVar("T")


def on_any_mesh(solve: Callable[..., T], *data: Any) -> T:
    """`solve(*data)`, with XLA left to place the work whatever the type of the mesh's axes.

    On explicit axes each product would have to name the sharding of its result.
    """
    types = [jax.typeof(leaf) for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    if any(kind.manual_axis_type.varying for kind in types):
        raise ValueError(
            "A solve cannot track which of its values vary between devices. Pass check_vma=False "
            "to jax.shard_map."
        )
    mesh = next((kind.sharding.mesh for kind in types if kind.sharding.mesh.explicit_axes), None)
    if mesh is None:
        return solve(*data)
    leaves, structure = jax.tree.flatten(data)

    def with_arrays(arrays: list[Any]) -> T:
        merged = (old if new is None else new for old, new in zip(leaves, arrays, strict=True))
        return solve(*jax.tree.unflatten(structure, merged))

    automatic = jax.sharding.auto_axes(
        with_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec()
    )
    with jax.sharding.use_abstract_mesh(mesh):
        return automatic([leaf if isinstance(leaf, jax.Array) else None for leaf in leaves])
