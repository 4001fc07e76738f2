"""Terms of one kind and shape as one term with a further axis, so that they compile once.

A stack's data has that axis first. All that belongs to its members, such as multipliers and steps,
has it last, so a step that broadcasts to one member's multiplier broadcasts to the stack's too.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.closure import has_fixed_precision
from osop_jax.backend.tracing.pytree import count_entries, pytree, static

# Fewer terms compile quickly enough apart, and then small ones run as a single kernel.
_LEAST_MEMBERS = 4
# Stacking copies the data, which is not worth it for a term with more numbers than this.
_MOST_DATA = 2**18


@pytree
class Stacking:
    """The places of the user's terms in each stack. A term that is alone has no further axis."""

    groups: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def apart(cls, count: int) -> "Stacking":
        """No two terms together."""
        return cls(tuple((place,) for place in range(count)))

    @classmethod
    def of(cls, terms: Sequence[Any]) -> "Stacking":
        """Those together that differ only in their numbers."""
        kinds: dict[Any, list[int]] = {}
        for place, term in enumerate(terms):
            leaves, structure = jax.tree.flatten(term)
            kind = structure, *((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
            # A call to the host may have no rule for a batch.
            fits = count_entries(term) <= _MOST_DATA and not has_fixed_precision(term)
            kinds.setdefault(kind if fits else place, []).append(place)
        stacks = [tuple(places) for places in kinds.values() if len(places) >= _LEAST_MEMBERS]
        alone = set(range(len(terms))).difference(*stacks)
        return cls(tuple(sorted([*stacks, *((place,) for place in alone)])))

    @property
    def count(self) -> int:
        """The user's terms."""
        return sum(map(len, self.groups))

    def pack(self, parts: Sequence[Any], axis: int = -1) -> tuple[Any, ...]:
        """A tree for each stack, from one for each of the user's terms."""

        def stacked(group: tuple[int, ...]) -> Any:
            members = [parts[place] for place in group]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves, axis), *members)

        return tuple(stacked(group) if len(group) > 1 else parts[group[0]] for group in self.groups)

    def unpack(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """Undo `pack`."""
        found = {}
        for group, part in zip(self.groups, parts, strict=True):
            leaves, structure = jax.tree.flatten(part)
            members = [jnp.unstack(leaf, axis=-1) if len(group) > 1 else [leaf] for leaf in leaves]
            for index, place in enumerate(group):
                found[place] = jax.tree.unflatten(structure, [leaf[index] for leaf in members])
        return tuple(found[place] for place in range(self.count))

    def map(self, function: Callable[..., Any], terms: Any, *parts: Any) -> tuple[Any, ...]:
        """`function(term, *its parts)` for every term. The parts and the results are packed."""

        def apply(group: tuple[int, ...], *arguments: Any) -> Any:
            if len(group) == 1:
                return function(*arguments)
            axes = (0, *(-1 for _ in parts))
            return jax.vmap(function, axes, out_axes=-1, axis_size=len(group))(*arguments)

        return tuple(apply(*each) for each in zip(self.groups, terms, *parts, strict=True))

    def summed(self, parts: Sequence[Any]) -> tuple[Any, ...]:
        """The sum over the members of each stack."""
        return tuple(
            jax.tree.map(lambda leaf: leaf.sum(axis=-1), part) if len(group) > 1 else part
            for group, part in zip(self.groups, parts, strict=True)
        )

    def split(self, numbers: Array) -> tuple[Array, ...]:
        """Undo `joined`."""
        ends = np.cumsum([len(group) for group in self.groups])
        return tuple(
            numbers[end - len(group) : end] if len(group) > 1 else numbers[end - 1]
            for group, end in zip(self.groups, ends, strict=True)
        )


def joined(numbers: Sequence[Any], dtype: Any) -> Array:
    """One vector, from a packed number for each term."""
    return jnp.hstack([jnp.zeros(0, dtype), *numbers]).astype(dtype)
