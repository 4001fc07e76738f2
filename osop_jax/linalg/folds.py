"""Many reductions in one pass. XLA compiles and runs this several times faster than one by one."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def fold(peaks: Sequence[Array] = (), sums: Sequence[Array] = ()) -> list[Array]:
    """Return the largest magnitude in each of `peaks`, then the sum of each of `sums`.

    Booleans count as 0 and 1, and NaN propagates. It is not meant to be differentiated.
    """
    dtype = jnp.result_type(*peaks, *sums)
    terms = [jnp.abs(v).astype(dtype) for v in peaks]
    terms += [v.astype(dtype) for v in sums]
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

    def combine(a: Sequence[Array], b: Sequence[Array]) -> list[Array]:
        largest = map(lax.max, a[:peaks], b[:peaks])
        added = map(lax.add, a[peaks:], b[peaks:])
        return [*largest, *added]

    zeros = [np.zeros((), terms[0].dtype)] * len(terms)
    return lax.reduce(terms, zeros, combine, tuple(range(terms[0].ndim)))
