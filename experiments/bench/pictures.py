"""Sums of terms on pictures: what learning gains, the time beside the peers, and the gradient."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import osop_jax as osop
from experiments.bench import common, harness, picture_peers
from experiments.picture_problems import NAMES, Restoration, photograph, restoration
from osop_jax import functions as fn
from osop_jax import methods
from osop_jax import operators as op

ACCURACY = 1e-6
# Dual steps over the weight, for the search in hindsight. The likeliest come first, so that the
# others can be cut short.
RATIOS = 100 * 2.0 ** np.array([0, 1, -1, 2, -2, 3, -3, 4, -4, 0.5, -0.5, 1.5, -1.5, 2.5, -2.5])
MOST_ITERATIONS = 6000
# A peer is stopped at this many times our time, or the second with tuned steps.
PATIENCE = 6
TUNED_PATIENCE = 15


def optimum(store: harness.Store, problem: Restoration, picture: str) -> float:
    """The least objective that a long solve finds, judged in NumPy."""

    def measure() -> harness.Row:
        solution = problem.solvers()[0](tol=1e-7, max_iter=4000 if problem.b.size > 1e4 else 20_000)
        return {"value": problem.objective(solution.x)}

    key = {"problem": problem.name, "side": len(problem.b), "picture": picture}
    return store.run(measure, part="optimum", **key)["value"]


def until(solve: Callable[..., osop.Solution], target: float, most: int, **options: Any) -> Any:
    """The history of a solve up to the first row that reaches the target, or None."""
    # A traced limit leaves the history one length, so that all limits share a program.
    history = _traced_limit(solve)(most, options.get("method")).trimmed()
    reached = np.flatnonzero(history.value <= target)
    return (
        jax.tree.map(lambda a: a[: reached[0] + 1] if a.ndim else a, history)
        if reached.size
        else None
    )


@functools.cache
def _traced_limit(solve: Callable[..., osop.Solution]) -> Callable[..., osop.History]:
    def history(most: Any, method: Any) -> Any:
        return solve(method=method, tol=ACCURACY, max_iter=most, history=True).history

    return jax.jit(history)


def best_fixed(problem: Restoration, least: float) -> harness.Row:
    """The best relaxed fixed step in any statement. Its checks are free, and interpolated."""
    best = {"iterations": float(MOST_ITERATIONS), "sigma": np.nan}
    for index, solve in enumerate(problem.solvers()):
        has_f = problem.name == "deblurring" and index == 0
        for sigma in problem.weight * RATIOS:
            method = methods.condat_vu(sigma=sigma, relaxation=1.5 if has_f else 1.8)
            history = until(
                solve, least * (1 + ACCURACY), int(best["iterations"]) + 96, method=method
            )
            if history is not None:
                gaps = np.log(np.maximum(history.value[-2:] / least - 1, 1e-12))
                count = np.interp(-np.log(ACCURACY), -gaps, history.iterations[-2:])
                best = min(
                    best, {"iterations": count, "sigma": sigma}, key=lambda r: r["iterations"]
                )
    return best


def count_evaluations(problem: Restoration, least: float) -> harness.Row:
    solve = problem.solvers()[0]
    variants = {
        "default": methods.os_primal_dual(),
        "one_step": methods.os_primal_dual(per_block=False),
        "off": methods.os_primal_dual(learning_rate=0.0),
    }
    row = best_fixed(problem, least)
    for name, method in variants.items():
        history = until(solve, least * (1 + ACCURACY), MOST_ITERATIONS, method=method)
        row[name] = None if history is None else int(history.evaluations[-1])
    return row


def evaluations(store: harness.Store, side: int, pictures: tuple[str, ...]) -> list[str]:
    rows = []
    for picture in pictures:
        for name in NAMES:
            problem = restoration(name, side, picture)
            least = optimum(store, problem, picture)
            measure = functools.partial(count_evaluations, problem, least)
            row = store.run(measure, part="evaluations", problem=name, side=side, picture=picture)
            rows.append(row | {"ratio": (row["default"] or MOST_ITERATIONS) / row["iterations"]})
    means = {
        name: harness.geometric_mean((r[name] or MOST_ITERATIONS) / r["iterations"] for r in rows)
        for name in ("default", "one_step", "off")
    }
    table = common.table(
        rows,
        picture="Picture",
        problem="Problem",
        iterations="Best fixed step",
        off="Learning off",
        one_step="One learned step",
        default="Default",
        ratio="Default / best fixed",
    )
    summary = ", ".join(f"{name} {mean:.2f}" for name, mean in means.items())
    return [f"## Evaluations at {side} × {side}", table, f"Over the best fixed step: {summary}."]


def race(problem: Restoration, least: float, sigma: float) -> harness.Row:
    """Every solver runs just until it reaches the target."""
    target = least * (1 + ACCURACY)
    solve = problem.solvers()[0]
    for most in (1000, MOST_ITERATIONS):
        if (history := until(solve, target, most)) is not None:
            break
    iterations = int(history.iterations[-1])
    # A solve returns the point of least residual, which may be an earlier one.
    while problem.objective(solve(tol=ACCURACY, max_iter=iterations).x) > target:
        iterations += max(12, iterations // 10)
    ours = harness.timed(lambda: solve(tol=ACCURACY, max_iter=iterations), repeats=1)
    given = problem, target, PATIENCE * ours.warm
    tuned = problem, target, TUNED_PATIENCE * ours.warm, sigma
    row = {
        "ours": ours.warm,
        "pyproximal": picture_peers.by_pyproximal(*given),
        "adaptive": picture_peers.by_adaptive_pyproximal(*given),
        "copt": picture_peers.by_copt(*given),
        "skimage": picture_peers.by_scikit_image(*given),
        "tuned_pyproximal": picture_peers.by_pyproximal(*tuned),
        "tuned_copt": picture_peers.by_copt(*tuned),
    }

    def lead(*peers: str) -> float:
        return min(row[peer] or np.inf for peer in peers) / ours.warm

    row["lead"] = min(lead("pyproximal", "adaptive", "copt", "skimage"), PATIENCE)
    row["tuned_lead"] = min(lead("tuned_pyproximal", "tuned_copt"), TUNED_PATIENCE)
    return row


def peers(store: harness.Store, side: int, tuned_at: int) -> list[str]:
    rows = []
    for name in NAMES:
        problem = restoration(name, side)
        least = optimum(store, problem, "camera")
        sigma = store.select(part="evaluations", problem=name, side=tuned_at)[0]["sigma"]
        measure = functools.partial(race, problem, least, sigma)
        rows.append(store.run(measure, part="peers", problem=name, side=side))
    table = common.table(
        rows,
        problem="Problem",
        ours=common.OURS,
        pyproximal="pyproximal",
        adaptive="adaptive",
        copt="copt",
        skimage="scikit-image",
        tuned_pyproximal="pyproximal, tuned",
        tuned_copt="copt, tuned",
    )
    lead, tuned = (
        harness.geometric_mean(row[key] for row in rows) for key in ("lead", "tuned_lead")
    )
    summary = (
        f"A dash is over {PATIENCE} times our time, or {TUNED_PATIENCE} if tuned, and counts as "
        f"that. We are at least {lead:.1f} times as fast as the best with documented steps, and "
        f"{tuned:.1f} with tuned ones."
    )
    return [f"## Seconds at {side} × {side}", table, summary]


def gradient_cost(weight: float, dtype: str) -> harness.Row:
    clean = photograph("camera", 128)
    noisy = restoration("light denoising", 128).b

    def error(weight: Any, tol: float | None = None) -> jax.Array:
        b = jnp.asarray(noisy, weight.dtype)
        terms = [(fn.group_l2(weight, axis=0), op.gradient(b.shape))]
        x = osop.solve(fn.shifted(fn.squared_l2(), b), None, b, terms=terms, tol=tol).x
        return jnp.sum((x - clean.astype(x.dtype)) ** 2)

    at = jnp.asarray(weight, dtype)
    forward = harness.timed(functools.partial(jax.jit(error), at))
    both = harness.timed(functools.partial(jax.jit(jax.value_and_grad(error)), at))
    low, high = (error(np.float64(weight * factor), 1e-7) for factor in (0.998, 1.002))
    difference = float((high - low) / (0.004 * weight))
    return {
        "solve": forward.warm,
        "ratio": both.warm / forward.warm,
        "error": abs(float(both.result[1]) / difference - 1),
    }


def gradients(store: harness.Store) -> list[str]:
    rows = [
        store.run(functools.partial(gradient_cost, w, t), part="gradient", weight=w, dtype=t)
        for t in ("float64", "float32")
        for w in (0.04, 0.15)
    ]
    columns = {"solve": "Solve, s", "ratio": "With the gradient", "error": "Off the differences by"}
    table = common.table(rows, dtype="Precision", weight="Weight", **columns)
    return ["## The gradient in the weight, at 128 × 128", table]


def main() -> None:
    parser = common.parser(__doc__)
    parts = ["evaluations", "peers", "gradient"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--quick", action="store_true", help="only the small pictures")
    options = parser.parse_args()
    store = common.start("pictures", options)
    warnings.simplefilter("ignore", osop.SolveWarning)
    found = []
    if "evaluations" in options.parts or "peers" in options.parts:
        found += evaluations(store, 48, ("camera",) if options.quick else ("camera", "coins"))
        found += [] if options.quick else evaluations(store, 256, ("camera",))
    if "peers" in options.parts:
        sides, tuned_at = ((128,), 48) if options.quick else ((256, 512), 256)
        found += [part for side in sides for part in peers(store, side, tuned_at)]
    if "gradient" in options.parts:
        found += gradients(store)
    common.report(store, *found, peers=("pyproximal", "copt", "scikit-image"))


if __name__ == "__main__":
    main()
