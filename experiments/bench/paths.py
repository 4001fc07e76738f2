"""Time `lasso_path` and `logistic_path` beside their peers, from τmax down to a hundredth of it."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

import osop_jax as osop
from experiments import datasets
from experiments.bench import common, harness, regression
from experiments.bench.harness import Row, Store
from experiments.bench.path_peers import PEERS, Solver, settings
from experiments.bench.regression import ACCURACY, PATIENCE_SECONDS

POINTS = 100
LAST_FRACTION = 0.01
# Nothing looser has met the accuracy, and each trial is a whole path.
_TOLERANCES = tuple(10.0**-k for k in range(3, 11))
# A peer that is still short after this many times the best one's time is dropped.
_OUT_OF_THE_RUNNING = 1.5


def _errors(data: datasets.Dataset, loss: str, taus: np.ndarray, solve: Callable) -> Callable:
    @functools.cache
    def bounds() -> list[float]:
        points = zip(taus, np.asarray(solve(tol=1e-10).x), strict=True)
        return [data.lower_bound(loss, tau, x) for tau, x in points]

    def worst(path: np.ndarray) -> float:
        """The search runs from the hard end, and stops at a point that misses."""
        if len(path) != taus.size:
            return math.inf
        error = 0.0
        for tau, x, bound in zip(taus[::-1], path[::-1], bounds()[::-1], strict=True):
            error = np.maximum(error, data.objective(loss, tau, x) / bound - 1)
            if not error <= ACCURACY:
                break
        return error

    return worst


def _within(seconds: float, solve: Solver) -> Solver:
    """A path that is cut off has no points. A first call, with its imports, needs a second more."""

    def limited(tol: float) -> np.ndarray:
        with harness.cut_off(seconds + 1):
            return solve(tol)
        return np.zeros(0)

    return limited


def measure(store: Store, data: datasets.Dataset, loss: str, peers: Sequence[str]) -> None:
    """Add a row for us and one for each peer. Every point must meet the accuracy."""
    taus = data.tau_max(loss) * np.geomspace(1, LAST_FRACTION, POINTS)
    solve = functools.partial(getattr(osop, f"{loss}_path"), data.natural(), data.y, taus)
    error = _errors(data, loss, taus, solve)
    key = {"set": data.name, "loss": loss, "fraction": LAST_FRACTION}
    store.run(functools.partial(regression.time_ours, solve, error), **key, solver=common.OURS)
    patience = PATIENCE_SECONDS
    for peer in peers:
        found = settings(peer, loss, data, taus)
        ways = {name: _within(patience, solve) for name, solve in found}
        timed = functools.partial(regression.time_peer, ways, error, _TOLERANCES, patience)
        row: Row = store.run(timed, **key, solver=peer)
        patience = min(patience, _OUT_OF_THE_RUNNING * (row["seconds"] or math.inf))


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    options = regression.parser(__doc__).parse_args(argv)
    store = common.start("paths_polynomial" if options.polynomial else "paths", options)
    warnings.simplefilter("ignore")  # Peers warn at loose tolerances; the outside check decides.
    for data in regression.chosen_sets(options):
        for loss in datasets.LOSSES:
            measure(store, data, loss, PEERS)
        jax.clear_caches()
    parts = [regression.report(store, loss, PEERS) for loss in datasets.LOSSES]
    common.report(store, *parts, peers=PEERS)


if __name__ == "__main__":
    main()
