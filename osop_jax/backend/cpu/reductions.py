"""The sums and the largest entries of a vector, in the forms that run fastest on the CPU."""

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import entry, holds, is_in_a_kernel, with_entry
from osop_jax.backend.platform import on_one_cpu


def place_of_largest(values: Array) -> Array:
    """The index of a positive entry that is the largest to about four digits, if there is one.

    The index rides in the last bits of its value, since a maximum of integers is vectorised.
    """
    room = (1 << (values.size - 1).bit_length()) - 1
    bits = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32)
    return jnp.max(bits & ~room | jnp.arange(values.size, dtype=jnp.int32)) & room


def top_places(scores: Array, count: int) -> Array:
    """The indices of the `count` highest scores, highest first."""
    # On the CPU, `top_k` is a slow sort unless it is in float32 and leaves some entry out.
    scores = jnp.pad(scores.astype(jnp.float32), (0, 1), constant_values=-jnp.inf)
    return lax.top_k(scores, count)[1]


def place_of_first(flags: Array) -> Array:
    """The index of the first that is true, or their number if none is."""
    return jnp.min(jnp.where(flags, jnp.arange(flags.size, dtype=jnp.int32), flags.size))


def largest(values: Array) -> Array:
    """The largest magnitude, or NaN. It compares bits, since a maximum of integers vectorises."""
    bits = lax.bitcast_convert_type(jnp.abs(values), f"int{8 * values.dtype.itemsize}")
    return lax.bitcast_convert_type(jnp.max(bits), values.dtype)


def sum_of(terms: Array) -> Array:
    """The sum of a vector.

    XLA hands a long sum to a library, with all the arithmetic that leads up to it, or else forms
    the terms in place of an operand, which it does not vectorise. Either takes several times as
    long. A `barrier` stops neither, but reversing the terms stops both. With several devices
    that would move a sharded vector between them.
    """
    reverse = on_one_cpu() and not holds(terms.size)
    return jnp.sum(terms[::-1] if reverse else terms)


def group_sums(terms: Array, ids: Array, count: int) -> Array:
    """For each term, the sum of all that have its id. The ids are below `count`."""
    totals = jnp.zeros(count, terms.dtype)

    def add(place: Array, totals: Array) -> Array:
        own = entry(ids, place)
        return with_entry(totals, own, entry(totals, own) + entry(terms, place))

    if is_in_a_kernel():  # It can hold no scatter.
        totals = lax.fori_loop(0, terms.size, add, totals)
    else:
        totals = totals.at[ids].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
    return totals.at[ids].get(mode="promise_in_bounds", wrap_negative_indices=False)
