"""Small tools for vectors: fixed probes, reading and adding by index, and fused reductions."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# 2³² over the golden ratio, whose multiples put the seeds far apart.
_SEED_STRIDE = np.uint32(0x9E3779B9)
# The multipliers of MurmurHash3's last mixing step.
_MIXERS = (np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35))
# Vectors up to this length share a pass even if their lengths differ.
_SHORT = 256


def probe_vectors(
    count: int, size: int, dtype: Any, *, seed: Array | None = None, largest: float = 1.5
) -> Array:
    """Fixed vectors with entries spread over ±[0.5, largest], from a hash that is quick to compile.

    Each integer `seed`, which may be traced, gives other vectors. The default is that of 0.
    """
    offset = _SEED_STRIDE if seed is None else _SEED_STRIDE * (seed + 1).astype(np.uint32)
    bits = lax.iota(np.uint32, count * size) + offset
    for multiplier in _MIXERS:
        bits = (bits ^ (bits >> 15)) * multiplier
    top = (bits >> 8).astype(dtype)  # 24 bits, which float32 holds exactly.
    width = largest - 0.5
    uniform = top * (width * 2.0**-23) - width
    # An entry near 0 would hide its column from the probe.
    gap = jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)
    return (uniform + gap).reshape(count, size)


def probe_vector(size: int, dtype: Any) -> Array:
    """One such vector."""
    return probe_vectors(1, size, dtype)[0]


def pick(array: Array, indices: Array | None) -> Array:
    """The entries or rows at `indices`, by default all. An index past the last gives 0."""
    return array if indices is None else array.at[indices].get(mode="fill", fill_value=0)


def take(x: Array, indices: Array) -> Array:
    """`x[indices]` for indices known to be in range, which spares the checks."""
    # JAX cannot gather entries from an empty axis.
    if not x.shape[0]:
        return jnp.zeros(indices.shape + x.shape[1:], x.dtype)
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(terms: Array, indices: Array, size: int) -> Array:
    """The sum of the terms at each of `size` indices, which are known to be in range."""
    total = jnp.zeros((size, *terms.shape[1:]), terms.dtype)
    return total.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def fold(peaks: Sequence[Array] = (), sums: Sequence[Array] = ()) -> list[Array]:
    """Return the largest magnitude in each of `peaks`, then the sum of each of `sums`.

    XLA compiles and runs one such pass several times faster than the reductions one by one.
    Booleans count as 0 and 1, and NaN propagates. It is not meant to be differentiated.
    """
    dtype = jnp.result_type(*peaks, *sums)
    terms = [jnp.abs(v).astype(dtype) for v in peaks]
    terms += [v.astype(dtype) for v in sums]
    if all(v.ndim == 1 and v.size <= _SHORT for v in terms):  # Zeros change no result.
        longest = max(v.size for v in terms)
        terms = [jnp.pad(v, (0, longest - v.size)) for v in terms]
    results: dict[int, Array] = {}
    for shape in dict.fromkeys(v.shape for v in terms):
        group = [i for i, v in enumerate(terms) if v.shape == shape]
        peaks_in_group = sum(i < len(peaks) for i in group)
        totals = _together([terms[i] for i in group], peaks_in_group)
        results.update(zip(group, totals, strict=True))
    return [results[i] for i in range(len(terms))]


def _together(terms: list[Array], peaks: int) -> Sequence[Array]:
    """Reduce arrays of one shape: the first `peaks` by maximum, and the rest by addition."""
    if len(terms) == 1 and peaks:  # XLA would split a lone reduction into several kernels.
        return [jnp.maximum(*_together([terms[0], -terms[0]], 2))]
    if len(terms) == 1 and terms[0].size <= _SHORT:
        return [jnp.subtract(*_together([terms[0] / 2, -terms[0] / 2], 0))]

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        largest = map(lax.max, a[:peaks], b[:peaks])
        added = map(lax.add, a[peaks:], b[peaks:])
        return [*largest, *added]

    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    return lax.reduce(terms, zeros, combine, tuple(range(terms[0].ndim)))
