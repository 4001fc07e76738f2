"""Regressions on real data, a portfolio QP, a large LP and a photograph, by several methods."""

import functools
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
import skimage
from scipy import sparse
from sklearn.datasets import load_breast_cancer

import osop_jax as osop


def compare(title: str, solve: Callable[..., osop.Solution], methods: Sequence[str]) -> None:
    """Print a line for each method. The first is the default."""
    print(f"\n{title}")
    print(f"{'method':<26}{'objective':>14}{'evaluations':>13}{'time':>11}{'compile':>9}  status")
    for method in methods:
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            solution = jax.block_until_ready(solve(method=method))
            seconds.append(time.perf_counter() - start)
        name = f"{method} (default)" if method == methods[0] else method
        print(
            f"{name:<26}{float(solution.value):>14.8f}{int(solution.evaluations):>13}"
            f"{1e3 * seconds[1]:>8.1f} ms{max(seconds[0] - seconds[1], 0):>7.1f} s"
            f"  {osop.Status(int(solution.status)).name}",
            flush=True,
        )


def regressions() -> None:
    features, diagnosis = load_breast_cancer(return_X_y=True)
    A, labels = (features - features.mean(0)) / features.std(0), 2.0 * diagnosis - 1
    tau = 0.01 * np.abs(A.T @ labels).max()
    data = f"the Wisconsin breast cancer data ({A.shape[0]} × {A.shape[1]}), τ = 0.01 τmax"
    methods = ["os_prox_newton", "os_lbfgs", "os_fbs", "os_drs", "fbs", "fista", "panoc"]
    compare(f"Lasso on {data}", functools.partial(osop.solve_lasso, A, labels, tau), methods)
    logistic = functools.partial(osop.solve_logistic, A, labels, tau / (2 * len(A)))
    compare(f"ℓ1-logistic regression on {data}", logistic, methods)


def portfolio(assets: int = 100, factors: int = 5) -> None:
    """Long-only mean-variance weights, at most 10% in an asset, under a factor model of risk."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(assets, factors)) / np.sqrt(factors)
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 1, assets))
    returns, budget = 0.2 * rng.normal(size=assets), np.ones((1, assets))
    solve = functools.partial(osop.solve_qp, covariance, -returns, budget, 1, 1, lb=0, ub=0.1)
    methods = ["os_newton_admm", "os_rb_admm", "rb_admm"]
    compare(
        f"A simulated portfolio of {assets} assets (evaluations: linear solves)", solve, methods
    )


def network(nodes: int = 4000, arcs: int = 20_000) -> None:
    """The cheapest flow through a random network, on which a factorisation fills in."""
    rng = np.random.default_rng(0)
    places = rng.integers(nodes, size=2 * arcs), np.tile(np.arange(arcs), 2)
    A = sparse.csr_array((np.repeat([1.0, -1.0], arcs), places), (nodes, arcs))
    capacities = rng.uniform(1, 10, arcs)
    demands = A @ (capacities * rng.random(arcs))
    costs = rng.uniform(1, 10, arcs)
    solve = functools.partial(osop.solve_qp, None, costs, A, demands, demands, lb=0, ub=capacities)
    title = f"A flow LP in {arcs:,} variables, with and without learned steps"
    compare(title, functools.partial(solve, max_iter=30_000), ["os_pdhg", "pdhg"])


def photograph(path: Path) -> None:
    """Restore a noisy picture with half of its pixels lost, by total variation."""
    clean = skimage.transform.resize(skimage.data.camera(), (256, 256))
    rng = np.random.default_rng(0)
    seen = rng.random(clean.shape) < 0.5
    damaged = seen * (clean + 0.03 * rng.normal(size=clean.shape))
    misfit = osop.functions.shifted(osop.functions.squared_l2(1.0 * seen), damaged)
    variation = osop.functions.group_l2(0.015, axis=0), osop.operators.gradient(clean.shape)
    solve = functools.partial(
        osop.solve, misfit, None, damaged, terms=[variation], tol=1e-4, max_iter=3000
    )
    compare(
        "A 256 × 256 photograph with half of its pixels", solve, ["os_primal_dual", "condat_vu"]
    )
    restored = np.asarray(solve().x)
    before, after = (-10 * np.log10(np.mean((x - clean) ** 2)) for x in (damaged, restored))
    path.parent.mkdir(exist_ok=True)
    side_by_side = np.hstack([damaged, restored, clean]).clip(0, 1)
    skimage.io.imsave(path, skimage.img_as_ubyte(side_by_side))
    print(f"The signal-to-noise ratio rose from {before:.1f} to {after:.1f} dB. See {path}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", osop.SolveWarning)  # The table has a column for the status.
    regressions()
    portfolio()
    network()
    photograph(Path("results", "restored.png"))
