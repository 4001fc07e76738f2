"""Count the false verdicts and wrong gradients on planted generalised Lassos.

Each is `½‖Ax − b‖² + Σ wᵢ|(Kx)ᵢ|`, solved by `solve` with `terms` and by `solve_admm`.
"""

import argparse
import functools
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import osop_jax as osop
from osop_jax import functions as fn

_WRONG = 1e-2  # A point or a gradient is wrong if it misses by this share of its largest entry.
_SAMPLES, _VARIABLES, _ROWS = 14, 8, 6
_BATCH = 16

LAYOUTS = ("alone", "own matrices", "shared matrices")


class Kind(NamedTuple):
    """How hard the problems are.

    Attributes:
        columns, rows, weights: Each is scaled by up to so many powers of ten, either way.
        weight: A factor on all weights.
        margin: How near one row is to entering its kink, and another to leaving it.
    """

    columns: float = 0
    rows: float = 0
    weights: float = 0
    weight: float = 1
    margin: float = 0.1


KINDS = {
    "plain": Kind(),
    "columns": Kind(columns=4),
    "rows": Kind(rows=4),
    "weights": Kind(weights=4),
    "tiny weight": Kind(weight=1e-5),
    "small margin": Kind(margin=1e-4),
    "all at once": Kind(columns=4, rows=4, weights=4, margin=1e-4),
}


class Lasso(NamedTuple):
    """The data. `units` are the scales of the columns, so that `units·x` is of size 1."""

    A: Any
    b: Any
    K: Any
    w: Any
    units: Any


def _design(rng: Generator, kind: Kind) -> tuple[np.ndarray, ...]:
    """`A` and `K` before scaling, and the scales of the columns and the rows."""
    A = rng.standard_normal((_SAMPLES, _VARIABLES))
    K = rng.standard_normal((_ROWS, _VARIABLES))
    columns = 10 ** rng.uniform(-kind.columns, kind.columns, _VARIABLES)
    return A, K, columns, 10 ** rng.uniform(-kind.rows, kind.rows, _ROWS)


def plant(
    rng: Generator, kind: Kind, dtype: Any, design: Any = None
) -> tuple[Lasso, np.ndarray, np.ndarray]:
    """A problem, its `units·x`, and the gradient of their sum in `b`, for the data as rounded."""
    A, K, columns, rows = design or _design(rng, kind)
    w = np.sort(10 ** rng.uniform(-kind.weights, kind.weights, _ROWS))[::-1] * kind.weight
    # The heaviest rows sit at their kinks, as they do in a fit.
    at_kink = np.arange(_ROWS) < rng.integers(1, _ROWS)
    signs = rng.choice([-1, 1], _ROWS)
    image = np.where(at_kink, 0, signs * rng.uniform(0.1, 2, _ROWS))
    image[-1] = signs[-1] * kind.margin
    y = signs * np.where(at_kink, np.minimum(w, 10) * rng.uniform(0, 0.9, _ROWS), w)
    last = at_kink.sum() - 1
    y[last] = signs[last] * w[last] * (1 - kind.margin)
    x = rng.standard_normal(_VARIABLES)
    x += np.linalg.pinv(K) @ (image - K @ x)
    noise = rng.standard_normal(_SAMPLES)
    b = A @ x + noise + np.linalg.pinv(A.T) @ (y @ K - noise @ A)

    scaled = A * columns, b, rows[:, None] * K * columns, w / rows, columns
    lasso = Lasso(*(part.astype(dtype) for part in scaled))
    A, b, K, w, columns = (part.astype(float) for part in lasso)
    plain = A / columns, b, K / columns / rows[:, None], w * rows
    return lasso, *_by_pivoting(*plain, np.where(at_kink, 0, signs))


def _by_pivoting(A: Any, b: Any, K: Any, w: Any, signs: Any) -> tuple[np.ndarray, np.ndarray]:
    """The solution and the gradient, by Murty's rule from the signs of `Kx` before rounding."""
    while True:
        held = K[signs == 0]
        system = np.block([[A.T @ A, held.T], [held, np.zeros((len(held),) * 2)]])
        inverse = np.linalg.inv(system)[:, :_VARIABLES]
        x, multipliers = np.split(inverse @ (b @ A - (signs * w) @ K), [_VARIABLES])
        y = signs * w
        y[signs == 0] = multipliers
        wrong = np.flatnonzero((np.abs(y) > w) | (signs * (K @ x) < 0))
        if not wrong.size:
            return x, A @ inverse[:_VARIABLES].sum(axis=0)
        signs[wrong[0]] = 0 if signs[wrong[0]] else np.sign(y[wrong[0]])


def by_terms(lasso: Lasso, **options: Any) -> Any:
    A, b, K, w, units = lasso
    f = fn.least_squares(A, b)
    return osop.solve(f, None, jnp.zeros_like(units), terms=[(fn.l1(w), K)], **options)


def by_admm(lasso: Lasso, **options: Any) -> Any:
    A, b, K, w, _ = lasso
    return osop.solve_admm(fn.least_squares(A, b), fn.l1(w), K, **options)


DOORS = {"terms": by_terms, "solve_admm": by_admm}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _differentiate(door: str, layout: str, lassos: Lasso) -> tuple[Any, Any]:
    """One batch. The same program serves every kind."""

    def total(b: Any, lasso: Lasso) -> tuple[Any, Any]:
        solution = DOORS[door](lasso._replace(b=b), max_iter=20_000)
        return lasso.units @ solution.x, solution

    def member(lasso: Lasso) -> tuple[Any, Any]:
        return jax.grad(total, has_aux=True)(lasso.b, lasso)

    if layout == "alone":
        return jax.lax.map(member, lassos)
    if layout == "own matrices":
        return jax.vmap(member)(lassos)
    first = jax.tree.map(lambda part: part[0], lassos)
    return jax.vmap(lambda b, w: member(first._replace(b=b, w=w)))(lassos.b, lassos.w)


class Tally(NamedTuple):
    """Counts of problems, and the median of the iterations. The gradients are of those solved."""

    false_verdicts: int
    no_verdicts: int
    wrong_gradients: int
    nan_gradients: int
    degenerate: int
    iterations: int


def tally(
    door: str, kind: Kind, dtype: Any, count: int, layout: str = "own matrices", seed: int = 0
) -> Tally:
    """Solve and differentiate planted problems, in as many whole batches as the count needs."""
    rng = np.random.default_rng(seed)

    def batch() -> tuple[Any, ...]:
        design = _design(rng, kind) if layout == "shared matrices" else None
        planted = [plant(rng, kind, dtype, design) for _ in range(_BATCH)]
        lassos, *expected = jax.tree.map(lambda *parts: np.stack(parts), *planted)
        return lassos, *expected, *jax.device_get(_differentiate(door, layout, lassos))

    batches = [batch() for _ in range(0, count, _BATCH)]
    joined = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
    lassos, points, gradients, found, solution = joined

    def is_wrong(values: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.abs(values - expected).max(axis=1) > _WRONG * np.abs(expected).max(axis=1)

    solved = solution.status == osop.Status.SOLVED
    verdict = solution.status > osop.Status.STALLED
    return Tally(
        false_verdicts=int(np.sum(verdict | solved & is_wrong(lassos.units * solution.x, points))),
        no_verdicts=int(np.sum(~solved & ~verdict)),
        wrong_gradients=int(np.sum(solved & is_wrong(found, gradients))),
        nan_gradients=int(np.sum(solved & np.isnan(found).any(axis=1))),
        degenerate=int(np.sum(solution.degenerate)),
        iterations=int(np.median(solution.iterations)),
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=240, help="problems of each kind and layout")
    parser.add_argument("--doors", nargs="+", choices=DOORS, default=list(DOORS))
    parser.add_argument("--dtypes", nargs="+", default=["float32", "float64"])
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    options = parser.parse_args(arguments)
    print("| Call | Data | Layout | Kind |", " | ".join(Tally._fields).replace("_", " "), "|")
    print("|---|---|---|---|" + "---:|" * len(Tally._fields))
    for case in itertools.product(options.doors, options.dtypes, options.layouts, KINDS):
        door, dtype, layout, name = case
        seed = LAYOUTS.index(layout) * len(KINDS) + list(KINDS).index(name)
        with jax.enable_x64(dtype == "float64"):
            counts = tally(door, KINDS[name], np.dtype(dtype), options.count, layout, seed)
        print("|", " | ".join(map(str, (*case, *counts))), "|", flush=True)


if __name__ == "__main__":
    main()
