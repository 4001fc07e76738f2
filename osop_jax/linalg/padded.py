"""Lists of indices of a fixed length, padded with indices past the end."""

from jax import Array


def pick(array: Array, indices: Array | None) -> Array:
    """The entries or rows at `indices`, by default all. An index past the last gives 0."""
    return array if indices is None else array.at[indices].get(mode="fill", fill_value=0)
