"""Time `solve_lasso` and `solve_logistic` beside their peers, on a folder of LIBSVM files."""

import argparse
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import osop_jax as osop
from experiments import datasets
from experiments.bench import common, harness
from experiments.bench.harness import Row, Store
from experiments.bench.regression_peers import PEERS, Solver, settings

ACCURACY = 1e-7
FRACTIONS = (0.1, 0.01)
OURS = common.OURS

# A peer that needs longer than this for one solve, and is still short, is taken to have failed.
PATIENCE_SECONDS = 5.0

Error = Callable[[np.ndarray], float]


def time_ours(solve: Callable[..., osop.Solution], error: Error) -> Row:
    """The warm time on default settings, if the answer is accurate."""
    timing = harness.timed(lambda: np.asarray(solve().x), repeats=10, budget=0.5)
    seconds = timing.warm if error(timing.result) <= ACCURACY else None
    return {"seconds": seconds, "compile": timing.compile, "error": error(timing.result)}


def time_peer(
    ways: dict[str, Solver],
    error: Error,
    tolerances: Sequence[float] = harness.TOLERANCES,
    patience: float = PATIENCE_SECONDS,
) -> Row:
    """The time of the quickest way to an accurate answer."""
    best: Row = {"seconds": None}
    for name, solve in ways.items():
        solve(0.1)  # skglm compiles here.
        tol = harness.loosest_tolerance(
            solve, lambda x: error(x) <= ACCURACY, tolerances, give_up_after=patience
        )
        if tol is not None:
            seconds = harness.timed(functools.partial(solve, tol), repeats=10, budget=0.3).warm
            if seconds < (best["seconds"] or math.inf):
                best = {"seconds": seconds, "tol": tol, "setting": name}
    return best


def measure(store: Store, data: datasets.Dataset, loss: str, fraction: float) -> None:
    """Add a row for us and one for each peer. Errors are from a dual bound worked out in NumPy."""
    tau = fraction * data.tau_max(loss)
    solve = functools.partial(getattr(osop, f"solve_{loss}"), data.natural(), data.y, tau)
    bound = functools.cache(lambda: data.lower_bound(loss, tau, np.asarray(solve(tol=1e-10).x)))

    def error(x: np.ndarray) -> float:
        return data.objective(loss, tau, x) / bound() - 1

    key = {"set": data.name, "loss": loss, "fraction": fraction}
    store.run(functools.partial(time_ours, solve, error), **key, solver=OURS)
    for peer in PEERS[loss]:
        ways = dict(settings(peer, loss, data, tau))
        store.run(functools.partial(time_peer, ways, error), **key, solver=peer)


def report(store: Store, loss: str, peers: Sequence[str]) -> str:
    """The table for one loss. It also saves the performance profile."""
    solvers, table, costs = (OURS, *peers), [], {}
    for ours in store.select(loss=loss, solver=OURS):
        found = store.select(set=ours["set"], loss=loss, fraction=ours["fraction"])
        seconds = {row["solver"]: row["seconds"] for row in found}
        for solver in solvers:
            costs.setdefault(solver, []).append(seconds.get(solver))
        best = min(seconds.get(peer) or PATIENCE_SECONDS for peer in peers)
        speedup = best / (ours["seconds"] or PATIENCE_SECONDS)
        times = [seconds.get(solver) and 1e3 * seconds[solver] for solver in solvers]
        is_first = not table or table[-1][0] != ours["set"]
        compiling = ours["compile"] if is_first else None
        table.append([ours["set"], ours["fraction"], compiling, *times, speedup])
    harness.save_profile(costs, store.path.with_name(f"{store.path.stem}-{loss}.png"), title=loss)
    speedups, worst = [row[-1] for row in table], min(table, key=lambda row: row[-1])
    header = ["set", "τ/τmax", "compile, s", *(f"{name}, ms" for name in solvers), "speed-up"]
    return (
        f"## {loss}\n\nSpeed-up over the best peer on each problem: geometric mean "
        f"{harness.geometric_mean(speedups):.2f}, least {worst[-1]:.2f} ({worst[0]}); "
        f"we are slower on {sum(s < 1 for s in speedups)} of {len(speedups)}.\n\n"
        + harness.markdown_table(header, table)
    )


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options of a benchmark on data sets."""
    found = common.parser(description)
    found.add_argument("folder", type=Path, nargs="?", help="by default, scikit-learn's own sets")
    found.add_argument("--only", nargs="+", default=(), metavar="SET")
    found.add_argument("--polynomial", action="store_true", help="its own, with products")
    found.add_argument("--every", type=int, default=1, metavar="N", help="take one set in N")
    return found


def chosen_sets(options: argparse.Namespace) -> Iterator[datasets.Dataset]:
    """The sets that those options name."""
    sets = datasets.load(options.folder, options.only)
    sets = datasets.polynomial() if options.polynomial else sets
    return itertools.islice(sets, 0, None, options.every)


def main(argv: Sequence[str] | None = None) -> None:
    options = parser(__doc__).parse_args(argv)
    store = common.start("regression_polynomial" if options.polynomial else "regression", options)
    warnings.simplefilter("ignore")  # Peers warn at loose tolerances; the outside check decides.
    for data in chosen_sets(options):
        for loss, fraction in itertools.product(datasets.LOSSES, FRACTIONS):
            measure(store, data, loss, fraction)
        jax.clear_caches()
    parts = [report(store, loss, PEERS[loss]) for loss in datasets.LOSSES]
    common.report(store, *parts, peers=("scikit-learn", "celer", "skglm"))


if __name__ == "__main__":
    main()
