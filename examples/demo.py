"""Lasso and ℓ1-logistic regression on real data, and a portfolio QP, by several methods."""

import functools
import time
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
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
    methods = ["os_lbfgs", "os_fbs", "os_drs", "fbs", "fista", "panoc"]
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


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", osop.SolveWarning)  # The table has a column for the status.
    regressions()
    portfolio()
