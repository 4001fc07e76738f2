"""What a regression costs beyond its speed: derivatives, and growth with size.

Each row is measured in a new process.
"""

import functools
import multiprocessing
import resource
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.sparse

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.harness import Row


def _problem(m: int, n: int, per_row: int | None = None) -> tuple[Any, np.ndarray, float]:
    """A matrix, targets from 50 features and noise, and a tenth of τmax."""
    rng = np.random.default_rng(0)
    if per_row is None:
        A = rng.normal(size=(m, n))
    else:
        columns = rng.integers(0, n, m * per_row, np.int32)
        starts = np.arange(0, m * per_row + 1, per_row, np.int32)
        A = scipy.sparse.csr_array((rng.normal(size=m * per_row), columns, starts), (m, n))
        A.sum_duplicates()
    signal = A @ (rng.normal(size=n) * (np.arange(n) < 50))
    b = signal + 0.3 * signal.std() * rng.normal(size=m)
    return A, b, 0.1 * np.abs(A.T @ b).max()


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _planned_megabytes(function: Callable[..., Any], *arguments: Any) -> float:
    plan = jax.jit(function).lower(*arguments).compile().memory_analysis()
    return (plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes) / 1e6


def _gradient(fraction: float) -> Row:
    A, b, tau = jax.device_put(_problem(1000, 2000))
    tau *= 10 * fraction

    def loss(tau: Any, b: Any, A: Any) -> Any:
        return (osop.solve_lasso(A, b, tau).x ** 2).sum()

    alone, both = (
        harness.timed(functools.partial(jax.jit(function), tau, b, A), repeats=20).warm
        for function in (loss, jax.value_and_grad(loss, (0, 1)))
    )
    support = int(np.count_nonzero(osop.solve_lasso(A, b, tau).x))
    return {"support": support, "solve": 1e3 * alone, "both": 1e3 * both, "ratio": both / alone}


def _gradient_memory(iterations: int) -> Row:
    A, b, tau = jax.device_put(_problem(1000, 2000))

    def loss(tau: Any, A: Any) -> Any:
        return osop.solve_lasso(A, b, tau, method="os_fbs", tol=0, max_iter=iterations).x.sum()

    jax.block_until_ready(jax.jit(jax.value_and_grad(loss))(tau, A))
    return {"peak": _peak_megabytes(), "planned": _planned_megabytes(jax.grad(loss), tau, A)}


def _growth(kind: str, factor: int) -> Row:
    if kind == "batch":
        A, b, tau = _problem(200, 100)
        solve = jax.jit(jax.vmap(functools.partial(osop.solve_lasso, A, b)))
        size, data = f"{100 * factor:,} problems", [tau * np.geomspace(5, 0.1, 100 * factor)]
    else:
        solve, data = osop.solve_lasso, _problem(20_000 * factor, 5000 * factor, 50)
        size = f"{data[0].nnz:,} non-zeros"
    timing = harness.timed(lambda: solve(*data), repeats=3)
    row = {"size": size, "solved": bool(timing.result.success.all()), "peak": _peak_megabytes()}
    return row | {
        "seconds": timing.warm,
        "each": 1e3 * timing.warm / np.mean(timing.result.iterations),
    }


def _configured(measure: Callable[..., Row], *arguments: Any) -> Row:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return measure(*arguments)


def _in_new_process(measure: Callable[..., Row], *arguments: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_configured, measure, *arguments).result()


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    store = common.start("regression_costs", common.parser(__doc__).parse_args(argv))

    def run(measure: Callable[..., Row], **key: Any) -> Row:
        return store.run(functools.partial(_in_new_process, measure, *key.values()), **key)

    gradients = [run(_gradient, fraction=fraction) for fraction in (0.1, 0.01)]
    memory = [run(_gradient_memory, iterations=count) for count in (100, 10_000)]
    growth = []
    for kind in ("sparse", "batch"):
        small, large = (run(_growth, kind=kind, factor=factor) for factor in (1, 10))
        growth += [small, large | {f"{k}_growth": large[k] / small[k] for k in ("each", "peak")}]
    common.report(
        store,
        "A 1,000 × 2,000 Lasso, differentiated in τ and b:",
        common.table(
            gradients,
            fraction="τ/τmax",
            support="Support",
            solve="Solve (ms)",
            both="value_and_grad (ms)",
            ratio="Ratio",
        ),
        common.table(
            memory, iterations="Iterations", planned="XLA's plan (MB)", peak="Process (MB)"
        ),
        common.table(
            growth,
            size="Size",
            solved="Solved",
            seconds="Solve (s)",
            each="An iteration (ms)",
            each_growth="Growth",
            peak="Process (MB)",
            peak_growth="Growth",
        ),
    )


if __name__ == "__main__":
    main()
