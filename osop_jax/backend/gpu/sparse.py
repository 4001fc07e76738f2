"""Sparse products for an accelerator: sums by index, with no scatter, no atomics and no loop.

A GPU adds scattered terms in whatever order its threads arrive, so no two runs agree. Here each sum
gathers its own terms in a fixed order. `gather` and `segment_sum` are each other's transposes, so
derivatives of any order repeat bit for bit too.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from osop_jax.backend.tracing.pytree import pytree, static

# A slice may hold this much padding for free, since reading it takes less time than one launch.
_FREE_PADDING = 2**14
# A scan does this many additions for each term, and has a level for each power of it.
_RADIX = 16


@pytree
class Segments:
    """A plan to add up `length` terms into `size` sums. Each sum's terms are its segment."""

    length: int = static()
    size: int = static()

    def add_up(self, terms: Array) -> Array:
        """The sums, along the first axis."""
        raise NotImplementedError


@pytree
class _Slices(Segments):
    """Sliced ELL: segments of like length, padded to be the rows of one table.

    Attributes:
        tables: The positions of the terms. One past the last is padding.
        places: Each segment's row, counted through all tables.
    """

    tables: tuple[Array, ...]
    places: Array

    def add_up(self, terms: Array) -> Array:
        sums = [jnp.sum(_padded_read(terms, table), 1, terms.dtype) for table in self.tables]
        return _read(jnp.concatenate(sums), self.places)


@pytree
class _Runs(Segments):
    """A segmented scan, whose shapes do not depend on the indices.

    Attributes:
        order: What sorts the terms by their indices, unless they are sorted.
        keys: The sorted indices.
        ends: Where each segment's last term then lies. For an empty one, past them all.
    """

    order: Array | None
    keys: Array
    ends: Array

    def add_up(self, terms: Array) -> Array:
        ordered = terms if self.order is None else _read(terms, self.order)
        return _padded_read(running_sums(ordered, self.keys), self.ends)


def segments_of(indices: Any, size: int, *, is_sorted: bool = False) -> Segments:
    """The plan for indices below `size`: slices if they are on the host, and else a scan."""
    if not (indices.size and size):
        return Segments(indices.size, size)
    if isinstance(indices, np.ndarray):
        return _slices_of(indices, size)
    return _runs_of(indices, size, is_sorted)


def _slices_of(indices: np.ndarray, size: int) -> _Slices:
    length = indices.size
    # SciPy's conversion is a counting sort, which is many times quicker than NumPy's.
    marks = np.ones(length, bool), indices, np.arange(length + 1, dtype=np.int32)
    grouped = scipy.sparse.csc_array(marks, (size, length)).tocsr()
    counts = np.diff(grouped.indptr)
    longest_first = np.argsort(-counts, kind="stable")

    tables = []
    left = longest_first
    while left.size:
        own, left = np.split(left, [_slice_height(counts[left])])
        offsets = np.arange(counts[own[0]], dtype=np.int32)
        positions = grouped.indices.take(grouped.indptr[own, None] + offsets, mode="clip")
        tables.append(np.where(offsets < counts[own, None], positions, length).astype(np.int32))
    places = np.argsort(longest_first).astype(np.int32)
    return _Slices(length, size, tuple(tables), places)  # type: ignore[arg-type]


def _slice_height(counts: np.ndarray) -> int:
    """How many of these ever shorter segments share a table, whose padding is half its terms."""
    terms = np.cumsum(counts, dtype=np.int64)
    padding = np.cumsum(counts[0] - counts, dtype=np.int64)
    return int(np.count_nonzero(padding <= terms // 2 + _FREE_PADDING))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _runs_of(indices: Array, size: int, is_sorted: bool) -> _Runs:
    length = indices.size
    order = None
    if not is_sorted:
        indices, order = lax.sort_key_val(indices, lax.iota(np.int32, length))
    bounds = jnp.searchsorted(indices, lax.iota(indices.dtype, size + 1), method="scan_unrolled")
    ends = jnp.where(bounds[:-1] < bounds[1:], bounds[1:] - 1, length)
    return _Runs(length, size, order, indices, ends)


def running_sums(terms: Array, keys: Array) -> Array:
    """Each term plus the earlier ones with its key. Keys are sorted, and none is negative.

    No sum is a difference of totals, so a huge or NaN term spoils only its own segment.
    """
    length, *trailing = terms.shape
    blocks = -(-length // _RADIX)
    spare = blocks * _RADIX - length
    terms = jnp.pad(terms, [(0, spare)] + [(0, 0)] * len(trailing))
    terms = terms.reshape(blocks, _RADIX, *trailing)
    keys = jnp.pad(keys, (0, spare), mode="edge").reshape(blocks, _RADIX)

    def masked(mask: Array, values: Array) -> Array:
        return jnp.where(mask.reshape(mask.shape + (1,) * len(trailing)), values, 0)

    is_earlier = (keys[:, :, None] == keys[:, None, :]) & np.tri(_RADIX, dtype=bool)
    sums = jnp.sum(masked(is_earlier, terms[:, None]), 2, terms.dtype)
    if blocks > 1:
        # A segment that began in an earlier block takes over what it had at that block's end.
        last_keys = keys[:-1, -1]
        carried = running_sums(sums[:-1, -1], last_keys)
        later = sums[1:] + masked(keys[1:] == last_keys[:, None], carried[:, None])
        sums = jnp.concatenate([sums[:1], later])
    return sums.reshape(blocks * _RADIX, *trailing)[:length]


def _read(array: Array, at: Array) -> Array:
    return jnp.asarray(array).at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _padded_read(array: Array, at: Array) -> Array:
    return jnp.asarray(array).at[at].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def segment_sum(terms: Array, indices: Array, segments: Segments) -> Array:
    """The sum of the terms at each index. `segments` is the plan for those indices."""
    return _bind(_SEGMENT_SUM, terms, indices, segments)


def gather(x: Array, indices: Array, segments: Segments) -> Array:
    """`x[indices]`, with a `segment_sum` for its transpose."""
    return _bind(_GATHER, x, indices, segments)


def _bind(primitive: core.Primitive, data: Array, indices: Array, segments: Segments) -> Array:
    height = segments.length if primitive is _GATHER else segments.size
    if not (segments.length and segments.size):
        return jnp.zeros((height, *data.shape[1:]), data.dtype)
    leaves, structure = jax.tree.flatten(segments)
    return primitive.bind(jnp.asarray(data), indices, *leaves, structure=structure, height=height)


def _linear_primitive(
    name: str,
    compute: Callable[[Array, Array, Segments], Array],
    transposed: Callable[[Array, Array, Segments], Array],
) -> core.Primitive:
    """An operation that is linear in its first operand, and acts along that one's first axis.

    JAX's own ways to give a transpose lose either forward mode or `vmap`.
    """
    primitive = core.Primitive(name)

    def run(data: Array, indices: Array, *leaves: Array, structure: Any, height: int) -> Array:
        return compute(data, indices, structure.unflatten(leaves))

    def describe(data: Any, *_: Any, structure: Any, height: int) -> Any:
        return data.update(shape=(height, *data.shape[1:]), weak_type=False)

    def push(operands: Any, tangents: Any, **options: Any) -> tuple[Array, Array]:
        data, *plan = operands
        tangent = ad.instantiate_zeros(tangents[0])
        return primitive.bind(data, *plan, **options), primitive.bind(tangent, *plan, **options)

    def pull(cotangent: Any, _: Any, indices: Array, *leaves: Array, **options: Any) -> list[Any]:
        segments = options["structure"].unflatten(leaves)
        pulled = transposed(ad.instantiate_zeros(cotangent), indices, segments)
        return [pulled, None, *(None for _ in leaves)]

    def batch(operands: Any, axes: Any, **options: Any) -> tuple[Array, int]:
        data, *plan = operands
        if all(axis is None for axis in axes[1:]):
            return primitive.bind(jnp.moveaxis(data, axes[0], -1), *plan, **options), data.ndim - 1
        # Members with indices of their own are left to JAX, whose transposes scatter.
        return jax.vmap(functools.partial(run, **options), tuple(axes))(*operands), 0

    primitive.def_impl(jax.jit(run, static_argnames=("structure", "height")))
    primitive.def_abstract_eval(describe)
    mlir.register_lowering(primitive, mlir.lower_fun(run, multiple_results=False))
    ad.primitive_jvps[primitive] = push
    ad.primitive_transposes[primitive] = pull
    batching.primitive_batchers[primitive] = batch
    return primitive


_SEGMENT_SUM = _linear_primitive("segment_sum", lambda terms, _, plan: plan.add_up(terms), gather)
_GATHER = _linear_primitive("segment_gather", lambda x, indices, _: _read(x, indices), segment_sum)


@pytree
class Layout:
    """The entries grouped by rows and by columns.

    Attributes:
        distinct: Whether it is known that no coordinate repeats.
    """

    rows: Segments
    cols: Segments
    distinct: bool = static()

    @classmethod
    def of(cls, rows: Any, cols: Any, shape: tuple[int, int], by_rows: bool) -> "Layout":
        """`by_rows` says that `rows` never decreases."""
        is_known = isinstance(rows, np.ndarray) and isinstance(cols, np.ndarray)
        distinct = is_known and bool(np.all(np.diff(rows.astype(np.int64) * shape[1] + cols) > 0))
        by_row = segments_of(rows, shape[0], is_sorted=by_rows)
        return cls(by_row, segments_of(cols, shape[1]), distinct)

    @property
    def T(self) -> "Layout":
        """That of the transposed matrix."""
        return Layout(self.cols, self.rows, self.distinct)

    def fits(self, entries: int, shape: tuple[int, int]) -> bool:
        """Whether it is for a matrix of these sizes."""
        return (self.rows.length, self.rows.size, self.cols.size) == (entries, *shape)

    def without_repeats(self, values: Array, rows: Array, cols: Array) -> tuple[Array, ...]:
        """The entries, with each coordinate's sum in one of them. The others are put in row −1."""
        if self.distinct or not values.size:
            return values, rows, cols
        rows, cols, order = lax.sort((rows, cols, lax.iota(np.int32, values.size)), num_keys=2)
        changes = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
        keys = jnp.cumsum(jnp.pad(changes, (1, 0)), dtype=np.int32)
        sums = running_sums(jnp.asarray(values).at[order].get(unique_indices=True), keys)
        is_last = jnp.pad(changes, (0, 1), constant_values=True)
        return sums, jnp.where(is_last, rows, -1), cols


def is_sharded(array: Any) -> bool:
    """Whether several devices are known to hold parts of it. `jit` hides automatic axes."""
    if isinstance(array, jax.core.Tracer):
        return any(jax.typeof(array).sharding.spec)
    return isinstance(array, Array) and not array.sharding.is_fully_replicated


def stored_in_full(values: Array, rows: Array, cols: Array, shape: tuple[int, int]) -> Array:
    """The dense matrix of entries that never share a place. Those outside it are dropped.

    Each is one plain store, which needs no atomics.
    """
    places = jnp.zeros(shape, values.dtype).at[rows, cols]
    return places.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
