"""Solve Lasso and ℓ1-logistic regression on each LIBSVM file in a folder, beside scikit-learn."""

import argparse
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import osop_jax as osop
from experiments import datasets
from experiments.bench import harness
from experiments.bench.regression_peers import settings

TOLERANCE = 1e-6


def compare(data: datasets.Dataset, loss: str) -> bool:
    """Print one line, and say whether the gap closed and the objectives agree."""
    tau = 0.01 * data.tau_max(loss)
    solve = functools.partial(getattr(osop, f"solve_{loss}"), data.natural(), data.y, tau)
    ours = harness.timed(solve, repeats=3)
    x = np.asarray(ours.result.x)
    value = data.objective(loss, tau, x)
    gap = 1 - data.lower_bound(loss, tau, x) / value

    def difference(theirs: np.ndarray) -> float:
        return data.objective(loss, tau, theirs) / value - 1

    name = "scikit-learn" if loss == "lasso" else "liblinear"
    ways = dict(settings(name, loss, data, tau))
    peer, patience = ways.get("Gram", ways["default"]), 10 if "LARS" in ways else 60
    tol = harness.loosest_tolerance(
        peer, lambda x: difference(x) <= TOLERANCE, give_up_after=patience
    )
    if tol is None:  # Coordinate descent can stall on features that are far from centred.
        peer = ways.get("LARS", peer)
    theirs = harness.timed(functools.partial(peer, tol or 1e-6), repeats=1)
    good = ours.result.success and max(gap, abs(difference(theirs.result))) <= TOLERANCE
    print(
        f"{data.name:<26}{loss:<10}{value:>14.7g}{gap:>10.1e}{difference(theirs.result):>12.1e}"
        f"{1e3 * ours.warm:>10.2f}{1e3 * theirs.warm:>14.2f}{ours.compile:>11.1f}"
        f"{'' if good else '  FAILED'}",
        flush=True,
    )
    return bool(good)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="by default, scikit-learn's own sets")
    parser.add_argument("--only", nargs="+", default=(), metavar="SET")
    arguments = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # scikit-learn warns at loose tolerances.
    print("τ = 0.01 τmax. The gap and scikit-learn's excess objective are relative, from NumPy.")
    print(
        f"{'set':<26}{'loss':<10}{'objective':>14}{'gap':>10}{'excess':>12}"
        f"{'ours, ms':>10}{'sklearn, ms':>14}{'compile, s':>11}"
    )
    outcomes = []
    for data in datasets.load(arguments.folder, arguments.only):
        outcomes += [compare(data, loss) for loss in datasets.LOSSES]
        jax.clear_caches()
    print(f"{sum(outcomes)} of {len(outcomes)} closed the gap and agree with scikit-learn.")
    if not (outcomes and all(outcomes)):
        raise SystemExit(1)


if __name__ == "__main__":
    main()
