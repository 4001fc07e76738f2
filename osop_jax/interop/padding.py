"""Programs padded to round shapes, so that one of a similar size reuses the compiled solver.

A new variable has no cost, no bound and no entry. A new row has no entry, and no bound or else
`b = 0`, which every cone holds. A new stored entry is a zero in a place that the pattern already
has. So the padding adds no fill to a factor, and no size to those that errors are judged against.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from osop_jax.api import programs
from osop_jax.cones import Cones
from osop_jax.linalg import Sparse, as_operator
from osop_jax.linalg.convert import as_hessian

# So few variables, or rows of one kind, cost less than the call itself.
_LEAST = 32
# A count is rounded to a power of two, until the step is this many rows, a few microseconds' work.
_STEP = 1024
# From there on the step is at most this share of the count.
_SHARE = 1 / 32
_ENTRIES_PER_ROW = 8  # So many stored entries cost about as much as a row.
# Up to this many entries in `Q` and `A` together all are stored, and then only the shape counts.
_DENSE = 2**15
# The order of a PSD block cannot be rounded. Past this many of their rows, each variable and each
# entry costs a product of matrices too.
_MOST_PSD_ROWS = 256
_NARROW = 4  # A second-order cone of up to so many rows has a quicker Newton step.


def rounded_up(count: int, least: int = 1, step: int = _STEP) -> int:
    """A count to compile for: at most twice `count` if that is small, and 3% more if large."""
    count = max(count, least)
    power = 1 << (count - 1).bit_length()
    step = max(step, int(_SHARE * power / 2), 1)
    step = min(power, 1 << (step.bit_length() - 1))
    return -(-count // step) * step


class _Axis(NamedTuple):
    """The variables or the rows: where each lies among the padded ones, and how many those are."""

    places: np.ndarray
    size: int

    @classmethod
    def of(cls, count: int) -> "_Axis":
        return cls(np.arange(count), rounded_up(count, _LEAST))

    def pad(self, vector: Any, filler: Any = 0.0) -> np.ndarray:
        padded = np.full(self.size, filler)
        padded[self.places] = filler if vector is None else vector
        return padded


def solve_qp(
    Q: Any, q: Any, A: Any, l: Any, u: Any, *, lb: Any = None, ub: Any = None, **options: Any
) -> Any:
    """`osop.solve_qp` on SciPy matrices, in a round shape."""
    if not _can_pad(options, A):
        return programs.solve_qp(Q, q, A, l, u, lb=lb, ub=ub, **options)
    rows, columns = map(_Axis.of, A.shape)
    bounds = {"l": rows.pad(l, -np.inf), "u": rows.pad(u, np.inf)}
    if lb is not None or ub is not None:
        bounds |= {"lb": columns.pad(lb, -np.inf), "ub": columns.pad(ub, np.inf)}
    return _solve(programs.solve_qp, Q, q, A, rows, columns, bounds | options)


def solve_conic(Q: Any, q: Any, A: Any, b: Any, cones: Cones, **options: Any) -> Any:
    """`osop.solve_conic` on SciPy matrices, in a round shape."""
    if not _can_pad(options, A) or cones.custom or _psd_rows(cones) > _MOST_PSD_ROWS:
        return programs.solve_conic(Q, q, A, b, cones, **options)
    cones, rows = _padded_cones(cones)
    region = {"b": rows.pad(b), "cones": cones}
    return _solve(programs.solve_conic, Q, q, A, rows, _Axis.of(A.shape[1]), region | options)


def _can_pad(options: dict[str, Any], A: Any) -> bool:
    """A method that was asked for, and a record of its points, are of the program as it is."""
    return options.get("method") is None and options.get("history") != "full" and A.shape[1] > 0


def _solve(
    solve: Callable[..., Any],
    Q: Any,
    q: Any,
    A: Any,
    rows: _Axis,
    columns: _Axis,
    keywords: dict[str, Any],
) -> Any:
    axes = {"x": columns, "y_bounds": columns, "y": rows, "s": rows}
    if init := keywords.get("init"):
        vectors = {k: axis.pad(getattr(init, k)) for k, axis in axes.items() if hasattr(init, k)}
        keywords["init"] = dataclasses.replace(init, **vectors)

    is_small = columns.size * (columns.size + rows.size) <= _DENSE
    is_dense = is_small and keywords.get("linear_solver", "auto") in ("auto", "dense")
    Q = _padded_matrix(Q, columns, columns, is_dense, as_hessian)
    A = _padded_matrix(A, rows, columns, is_dense, as_operator)
    return _cropped(solve(Q, columns.pad(q), A, **keywords), axes)


def _padded_matrix(
    matrix: Any, rows: _Axis, columns: _Axis, is_dense: bool, convert: Callable[..., Any]
) -> Any:
    shape = rows.size, columns.size
    given = sparse.coo_array(shape if matrix is None else matrix)
    moved = sparse.csr_array((given.data, (rows.places[given.row], given.col)), shape)
    if is_dense and moved.nnz:
        return moved.toarray()
    stored: Sparse = convert(moved, "matrix", np.dtype(np.float64))
    if not moved.nnz:  # The solver must still see that there are none.
        return stored
    count = rounded_up(moved.nnz, _ENTRIES_PER_ROW * _LEAST, _ENTRIES_PER_ROW * _STEP)
    more = 0, count - moved.nnz
    i, j = (np.pad(index, more, mode="edge") for index in (stored.rows, stored.cols))
    values = np.pad(stored.values, more)
    return Sparse(values, i, j, shape, stored.by_rows, stored.symmetric)  # type: ignore[arg-type]


def _cropped(solution: Any, axes: dict[str, _Axis]) -> Any:
    """The Solution of the program as it was given. Only a warm start reads its `state`."""

    def vectors(holder: Any) -> dict[str, np.ndarray]:
        names = [name for name in axes if hasattr(holder, name)]
        return {name: np.asarray(getattr(holder, name))[axes[name].places] for name in names}

    ray = vectors(solution.certificate)
    fields = vectors(solution)
    # The largest entry of a ray must be 1, and may have been among the new rows.
    multipliers = [name for name in ("y", "y_bounds") if name in ray]
    largest = max(np.abs(ray[name]).max(initial=0) for name in multipliers)
    for name in multipliers if largest else ():
        fields[name] = ray[name] = ray[name] / largest
    certificate = solution.certificate._replace(**ray)
    return dataclasses.replace(solution, certificate=certificate, preconditioner=None, **fields)


def _psd_rows(cones: Cones) -> int:
    """The rows between the second-order cones and those of three rows."""
    triples = cones.exponential + cones.dual_exponential + len(cones.power)
    return cones.size - cones.zero - cones.nonnegative - sum(cones.second_order) - 3 * triples


def _padded_cones(cones: Cones) -> tuple[Cones, _Axis]:
    """Round cones, and the places of the given rows in them."""
    zero = _Axis.of(cones.zero)
    nonnegative = _Axis.of(cones.nonnegative)
    # Zeros at the end of a second-order cone change nothing.
    step = _STEP // max(len(cones.second_order), 1)
    sizes = [n if n <= _NARROW else rounded_up(n, step=step) for n in cones.second_order]
    new_sizes, second_order = _padded_blocks(sizes, cones.second_order, sizes)
    psd = _Axis(np.arange(_psd_rows(cones)), _psd_rows(cones))
    _, exponential = _padded_blocks([0] * cones.exponential, 3, 3)
    _, dual_exponential = _padded_blocks([0] * cones.dual_exponential, 3, 3)
    exponents, power = _padded_blocks(cones.power, 3, 3)
    padded = dataclasses.replace(
        cones,
        zero=zero.size,
        nonnegative=nonnegative.size,
        second_order=new_sizes,
        exponential=exponential.size // 3,
        dual_exponential=dual_exponential.size // 3,
        power=exponents,
    )
    parts = zero, nonnegative, second_order, psd, exponential, dual_exponential, power
    starts = np.cumsum([0, *(part.size for part in parts)])
    places = [start + part.places for start, part in zip(starts, parts, strict=False)]
    return padded, _Axis(np.concatenate(places), padded.size)


def _padded_blocks(kinds: Sequence[Any], lengths: Any, new_lengths: Any) -> tuple[list[Any], _Axis]:
    """Round the count of each kind of cone. Return the kind of every cone, and their rows.

    The cones are sorted by kind, so that their order in a model does not count.

    Args:
        kinds: For each cone, the size or the exponent that it will have.
        lengths, new_lengths: The rows of each cone, before and after.
    """
    lengths, new_lengths = (np.full(len(kinds), n, int) for n in (lengths, new_lengths))
    distinct = len(set(kinds))
    starts = np.zeros_like(lengths)
    padded = []
    end = 0
    for kind, group in itertools.groupby(np.argsort(kinds, kind="stable"), kinds.__getitem__):
        members = list(group)
        length = int(new_lengths[members[0]])
        count = rounded_up(len(members), step=_STEP // (distinct * length))
        starts[members] = end + length * np.arange(len(members))
        padded += [kind] * count
        end += length * count
    moves = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    return padded, _Axis(np.arange(moves.size) + moves, end)
