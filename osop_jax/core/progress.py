"""The history of a solve, and its progress lines."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.options import Options
from osop_jax.core.protocols import RUNNING, Report
from osop_jax.core.solution import History, Status

MAX_HISTORY_ENTRIES = 2**28  # Two gigabytes in float64.


class Row(NamedTuple):
    """One row of a `History`."""

    iterations: Array
    evaluations: Array
    value: Array
    residual: Array
    envelope: Array | None
    x: Array | None
    preconditioner: Array | None

    @classmethod
    def of(cls, report: Report, counts: Any, learned: Array | None, options: Options) -> Self:
        vectors = (report.x, learned) if options.full else (None, None)
        scalars = report.value, report.residual, report.envelope
        return cls(counts.iterations, counts.evaluations, *scalars, *vectors)


def empty_history(like: Row, options: Options) -> History:
    """Room for rows of such shapes."""
    entries = options.rows * sum(leaf.size for leaf in jax.tree.leaves(like))
    if entries > MAX_HISTORY_ENTRIES:
        raise ValueError(
            f'`history="full"` would hold {entries:,} numbers, and the limit is '
            f"{MAX_HISTORY_ENTRIES:,}. Lower `max_iter`, or pass history=True."
        )

    def blank(entry: Any) -> Array:
        filler = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else -1
        return jnp.full((options.rows, *entry.shape), filler, entry.dtype)

    return History(size=jnp.int32(0), **jax.tree.map(blank, like._asdict()))


def record(history: History, row: Row) -> History:
    """Add a row. If there is no room, it replaces the last."""
    index = jnp.minimum(history.size, history.value.shape[0] - 1)
    columns = {
        name: getattr(history, name).at[index].set(entry)
        for name, entry in row._asdict().items()
        if entry is not None
    }
    return History(size=index + 1, **columns)


def padded_with_zeros(history: History) -> History:
    """The history with 0, and not NaN, in its unused rows."""

    def pad(column: Any) -> Any:
        if not jnp.issubdtype(column.dtype, jnp.floating):
            return column
        rows = lax.broadcasted_iota(jnp.int32, column.shape, 0)
        return jnp.where(rows < history.size, column, 0)

    return jax.tree.map(pad, history)


class Line(NamedTuple):
    """What `verbose` tells of one step."""

    first: Any
    status: Any
    iterations: Any
    evaluations: Any
    value: Any
    residual: Any


def announce(row: Row, before: Array, first: Array, status: Array, every: int) -> None:
    """Print a line at the start, at the end, and each time a round count is passed."""
    now = row.iterations
    powers = 10 ** jnp.arange(9, dtype=jnp.int32)
    stride = every if every > 0 else jnp.max(jnp.where(powers <= now, powers, 1))
    due = first | (now // stride > before // stride) | (status != RUNNING)
    line = Line(first, status, now, row.evaluations, row.value, row.residual)
    lax.cond(due, lambda: jax.debug.callback(_print, due, line), lambda: None)


def _print(due: Any, line: Line) -> None:
    if not due:  # Under vmap the condition in `announce` does not filter.
        return
    if line.first:
        print(f"{'iteration':>10} {'evaluations':>12} {'value':>16} {'residual':>10}")
    counts = f"{int(line.iterations):>10} {int(line.evaluations):>12}"
    ending = "" if line.status == RUNNING else f"  {Status(int(line.status)).name}"
    print(f"{counts} {float(line.value):>16.8e} {float(line.residual):>10.2e}{ending}", flush=True)
