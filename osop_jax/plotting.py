"""Plots of solves. Each function draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from osop_jax.core.solution import History, Solution

try:
    from matplotlib import pyplot, ticker
    from matplotlib.axes import Axes
except ModuleNotFoundError as error:
    raise ImportError(
        'Plots need matplotlib. In your clone of osop_jax: pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "performance_profile", "preconditioner", "regularization_path"]

_DASHES = ("-", "--", "-.", ":")
_MAX_LEGEND = 16  # A longer legend would crowd out the curves.
_MAX_LINES = 200  # More lines than this merge into a band.
_NAMED_FEATURES = 10  # The colours in Matplotlib's default cycle.


def convergence(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    x: str = "evaluations",
    y: str = "residual",
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the progress of solves that were made with `history=True`.

    Args:
        solutions: One solution, a batch, a list, or a dictionary from legend labels to solutions.
        x: `"evaluations"` or `"iterations"`.
        y: `"residual"`, `"value"` or `"envelope"`.
        optimum: The optimal value. With it, a value or an envelope is shown as its distance
            from the optimum, on a logarithmic scale.

    On a logarithmic scale, an exact zero is drawn as a line that leaves the plot at the bottom.

    Example:
        >>> import osop_jax as osop
        >>> solution = osop.solve_lasso([[2.0, 1.0]], [3.0], 0.5, method="fbs", history=True)
        >>> convergence({"FBS": solution}).figure.savefig("convergence.png")
    """
    _choose("x", x, ("evaluations", "iterations"))
    _choose("y", y, ("residual", "value", "envelope"))
    if optimum is not None and y == "residual":
        raise ValueError('`optimum` goes with y="value" or y="envelope".')
    curves = [(label, getattr(h, x), getattr(h, y)) for label, h in _histories(solutions)]
    if any(heights is None for _, _, heights in curves):
        raise ValueError('This method records no envelope. Use y="residual" or y="value".')
    ax = _axes(ax)
    for k, (label, counts, heights) in enumerate(curves):
        heights = heights if optimum is None else np.abs(heights - optimum)
        marker = "." if counts.size <= 30 else None
        ax.plot(counts, heights, _DASHES[k // 10 % 4], marker=marker, label=label)
    if y == "residual" or optimum is not None:
        _log_height(ax)
    ax.set(xlabel=x, ylabel=y if optimum is None else f"|{y} − optimum|")
    _count_along(ax)
    if len(curves) <= _MAX_LEGEND and any(label for label, _, _ in curves):
        ax.legend()
    return ax


def preconditioner(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Plot the diagonal of the learned preconditioner over a solve made with `history="full"`.

    Each entry is a line, and their median is drawn on top. Of more than 200 entries, 200 are
    shown, spread evenly from the least final value to the greatest.
    """
    histories = [history for _, history in _histories(solution)]
    if len(histories) != 1:
        raise ValueError("`solution` must be one solve. Pick a member of the batch first.")
    (history,) = histories
    if history.preconditioner is None:
        raise ValueError(
            'No preconditioner was recorded. Solve with history="full" and an online-scaled method.'
        )
    entries = np.reshape(history.preconditioner, (int(history.size), -1))
    ranks = np.linspace(0, entries.shape[1] - 1, min(entries.shape[1], _MAX_LINES))
    shown = entries[:, np.argsort(entries[-1])[ranks.round().astype(int)]]
    ax = _axes(ax)
    faint = min(1.0, 0.2 + 5 / shown.shape[1])
    lines = ax.plot(history.iterations, shown, color="C0", linewidth=0.8, alpha=faint)
    if entries.shape[1] > 1:
        (median,) = ax.plot(history.iterations, np.median(entries, axis=1), color="C1", linewidth=2)
        ax.legend([lines[0], median], ["entries", "median"])
    if entries.min() > 0 and entries.max() > 10 * entries.min():
        ax.set_yscale("log")
    ax.set(xlabel="iterations", ylabel="diagonal of the preconditioner")
    _count_along(ax)
    return ax


def regularization_path(
    taus: Any, path: Any, *, names: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each coefficient against τ, which falls from left to right.

    Args:
        taus: The values of τ.
        path: The result of `lasso_path` or `logistic_path`, or an array with a row for each τ.
        names: The features' names, for a legend of the ten whose coefficients grow largest.
    """
    taus = np.asarray(taus)
    coefficients = np.asarray(path.x if isinstance(path, Solution) else path)
    if taus.ndim != 1 or coefficients.ndim != 2 or len(coefficients) != taus.size or not taus.size:
        raise ValueError(
            f"`path` must hold a row of coefficients for each of `taus`, but their shapes are "
            f"{coefficients.shape} and {taus.shape}."
        )
    if names is not None and len(names) != coefficients.shape[1]:
        raise ValueError(f"`names` must have {coefficients.shape[1]} entries, not {len(names)}.")
    order = np.argsort(taus)
    taus = taus[order]
    coefficients = coefficients[order]
    sizes = np.abs(coefficients).max(axis=0)
    active = np.argsort(-sizes)[: np.count_nonzero(sizes)]
    ax = _axes(ax)
    ax.plot(taus, coefficients[:, active[_NAMED_FEATURES:]], color="0.7", linewidth=0.6)
    for j in active[:_NAMED_FEATURES]:
        label = None if names is None else np.asarray(names)[j]
        ax.plot(taus, coefficients[:, j], label=label)
    ax.set(xlabel="τ", ylabel="coefficient", xscale="log" if taus[0] > 0 else "linear")
    ax.xaxis.set_inverted(True)
    if names is not None and active.size:
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")
    return ax


def performance_profile(
    costs: Mapping[str, Any], *, measure: str = "time", ax: Axes | None = None
) -> Axes:
    """Plot the share of problems that each solver solves within a factor of the least cost.

    Args:
        costs: For each solver, its positive cost on each problem, in one order for all. A failure
            is infinity, NaN or None.
        measure: The name of the cost, for the axis.
    """
    columns = [np.asarray(column, dtype=float) for column in costs.values()]
    shapes = {column.shape for column in columns}
    if len(shapes) != 1 or columns[0].ndim != 1 or not columns[0].size:
        raise ValueError("`costs` must give each solver one cost for each of the same problems.")
    table = np.where(np.isnan(columns), np.inf, columns)
    if (table <= 0).any():
        raise ValueError("`costs` must be positive. Mark a failure with infinity.")
    solved = np.isfinite(table)
    ratios = np.divide(table, table.min(axis=0), out=np.full_like(table, np.inf), where=solved)
    right = max(2.0, ratios[solved].max(initial=1.0) ** 1.05)
    ax = _axes(ax)
    for k, (label, row) in enumerate(zip(costs, ratios, strict=True)):
        factors = np.unique([1.0, *row[np.isfinite(row)], right])
        shares = np.searchsorted(np.sort(row), factors, side="right") / row.size
        ax.step(factors, shares, _DASHES[k % 4], where="post", label=label)
    ax.set_xscale("log", base=2 if right <= 256 else 10)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    ax.set(xlim=(1, right), ylim=(-0.02, 1.02))
    ax.set(xlabel=f"{measure} as a multiple of the best", ylabel="problems solved")
    ax.legend(loc="lower right")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        _, ax = pyplot.subplots(figsize=(6.4, 4.2), layout="constrained")
    ax.grid(alpha=0.25)
    return ax


def _count_along(ax: Axes) -> None:
    if ax.get_xscale() == "linear":
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _log_height(ax: Axes) -> None:
    """A logarithmic scale, unless no height is positive."""
    heights = (np.asarray(line.get_ydata()) for line in ax.lines)
    if any(((values > 0) & np.isfinite(values)).any() for values in heights):
        ax.set_yscale("log")


def _choose(name: str, given: str, choices: tuple[str, ...]) -> None:
    if given not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {given!r}.")


def _histories(solutions: Any, label: str = "") -> Iterator[tuple[str, History]]:
    """The filled history of each solve, with its label."""
    if isinstance(solutions, Mapping | list | tuple):
        members = solutions.items() if isinstance(solutions, Mapping) else enumerate(solutions)
        for name, member in members:
            yield from _histories(member, f"{label} {name}".strip())
    elif not isinstance(solutions, Solution):
        raise TypeError(f"Expected a Solution, but got {type(solutions).__name__}.")
    elif solutions.history is None:
        raise ValueError('The solution has no history. Solve with history=True or history="full".')
    else:
        batch = jax.tree.map(np.asarray, solutions.history)
        for at in np.ndindex(batch.size.shape):
            history = jax.tree.map(lambda column, at=at: column[at], batch).trimmed()
            yield f"{label} {list(at) if at else ''}".strip(), history
