"""Local superlinear convergence of OS-FBS with a dense P, once a Lasso's support is found."""

import argparse
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from matplotlib.figure import Figure

import osop_jax as osop
from experiments.bench import harness
from experiments.bench.harness import Row

FEATURES, SUPPORT, SAMPLES = 12, 4, 60
ITERATIONS = 1000
LEVELS = (1e-3, 1e-6, 1e-9, 1e-12)
_TAU = 0.1
_DENSE = osop.scaling.dense(radius=200)


class Lasso(NamedTuple):
    """`½xᵀQx + qᵀx + τ‖x‖₁`, with its solution, the step size 0.9/L and the theorem's η."""

    Q: np.ndarray
    q: np.ndarray
    solution: np.ndarray
    gamma: float
    eta: float


def _online(shape: Any, problem: Lasso, eta: Any = None) -> osop.methods.CompositeMethod:
    """Algorithm 1 as it stands: online gradient descent with β = 0, by default with η = γ."""
    return osop.methods.os_fbs(
        optax.sgd(problem.gamma if eta is None else eta), shape, problem.gamma
    )


METHODS: dict[str, Callable[[Lasso], osop.methods.CompositeMethod]] = {
    "FBS": lambda problem: osop.methods.fbs(problem.gamma),
    "scalar P, η = γ": functools.partial(_online, osop.scaling.scalar()),
    "diagonal P, η = γ": functools.partial(_online, osop.scaling.diagonal()),
    "dense P, η = γ": functools.partial(_online, _DENSE),
    "dense P, the theorem's η": lambda problem: _online(_DENSE, problem, problem.eta),
    "os_lbfgs (ours)": lambda problem: osop.methods.os_lbfgs(gamma=problem.gamma),
}


@functools.cache
def lasso(seed: int) -> Lasso:
    """Correlated features, and a `q` that makes a chosen point strictly complementary."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(SAMPLES, FEATURES)) + rng.normal(size=(SAMPLES, 1))
    Q, active = A.T @ A / SAMPLES, np.arange(FEATURES) < SUPPORT
    solution = active * rng.choice([-1, 1], FEATURES) * rng.uniform(0.5, 1.5, FEATURES)
    subgradient = np.where(active, np.sign(solution), rng.uniform(-0.5, 0.5, FEATURES))
    q = -Q @ solution - _TAU * subgradient
    f, g = osop.functions.quadratic(Q, q), osop.functions.l1(_TAU)
    constants = osop.theory.constants(f, g, solution)
    rule = osop.theory.prescribe(constants, ITERATIONS, preconditioner=_DENSE)
    ideal = osop.theory.ideal_preconditioner(f, g, solution, rule.gamma)
    assert np.allclose(_DENSE.project(ideal), ideal), "the theorem needs (I − M)⁻¹ in the set"
    return Lasso(Q, q, solution, rule.gamma, rule.learning_rate)


@functools.partial(jax.jit, static_argnums=0)
def _iterates(name: str, problem: Lasso) -> jax.Array:
    f, g = osop.functions.quadratic(problem.Q, problem.q), osop.functions.l1(_TAU)
    options = {"method": METHODS[name](problem), "tol": 0, "max_iter": ITERATIONS}
    return osop.solve(f, g, np.zeros(FEATURES), history="full", **options).history.x


def measure(name: str, seed: int) -> Row:
    """When the signs became final, and when the relative error last exceeded each level."""
    problem = lasso(seed)
    x = np.asarray(_iterates(name, problem))
    errors = np.linalg.norm(x - problem.solution, axis=1) / np.linalg.norm(problem.solution)

    def settled(wrong: np.ndarray) -> int | None:
        return None if wrong[-1] else int(np.flatnonzero(np.r_[True, wrong])[-1])

    passed = [settled(errors > level) for level in LEVELS]
    return {
        "identified": settled((np.sign(x) != np.sign(problem.solution)).any(axis=1)),
        "passed": passed,
        "errors": errors[: (passed[-1] or ITERATIONS) + 1] if seed == 0 else [],
    }


def stretches(rows: Sequence[Row]) -> np.ndarray:
    """The iterations from each level to the next, with a row for each problem."""
    lengths = np.diff(np.array([row["passed"] for row in rows], float), axis=1)
    return np.where(np.isnan(lengths), np.inf, lengths)


def table(results: dict[str, list[Row]]) -> str:
    spans = [f"{high:.0e} to {high / 1e3:.0e}".replace("e-0", "e-") for high in LEVELS[:-1]]
    lines = []
    for name, rows in results.items():
        lengths = stretches(rows)
        found = np.median(
            [np.inf if row["identified"] is None else row["identified"] for row in rows]
        )
        faster = np.sum(np.isfinite(lengths[:, -1]) & (lengths[:, -1] <= 0.75 * lengths[:, 0]))
        lines.append([name, found, *np.median(lengths, axis=0), f"{faster}/{len(rows)}"])
    return harness.markdown_table(["Method", "Support found", *spans, "Speeds up"], lines)


def save_figure(results: dict[str, list[Row]], path: Path) -> None:
    figure = Figure(figsize=(9, 4.3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, rows in results.items():
        errors, found = rows[0]["errors"], rows[0]["identified"]
        left.semilogy(errors, "o-", markevery=[found] if found else [], label=name)
        right.semilogy(LEVELS[1:], np.median(stretches(rows), axis=0), "o-")
    left.set(xlabel="iterations", ylabel="‖x − x*‖ / ‖x*‖", ylim=(LEVELS[-1], 3))
    left.set_title("One problem; a dot marks the support found")
    right.set(xlabel="error reached", ylabel="iterations for the last factor of 1,000")
    right.set(xscale="log", xticks=LEVELS[1:], title=f"Median of {len(rows)} problems")
    right.invert_xaxis()
    figure.legend(loc="outside lower center", ncols=3)
    for ax in (left, right):
        ax.grid(alpha=0.25)
    figure.savefig(path, dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="the number of random problems")
    parser.add_argument("--output", type=Path, default=harness.RESULTS, help="the results folder")
    parser.add_argument("--fresh", action="store_true", help="discard the stored runs")
    args = parser.parse_args(argv)
    if args.seeds < 1:
        parser.error("--seeds must be 1 or more")
    jax.config.update("jax_enable_x64", True)
    store = harness.Store("regression_superlinear", fresh=args.fresh, folder=args.output)
    results = {
        name: [
            store.run(functools.partial(measure, name, seed), method=name, seed=seed)
            for seed in range(args.seeds)
        ]
        for name in METHODS
    }
    save_figure(results, store.path.with_suffix(".png"))
    harness.report(
        store.path.with_suffix(".md"),
        f"Median iterations on {args.seeds} Lassos. A run speeds up if its last factor of 1,000 "
        "takes at most three quarters of the iterations of the one from 1e-3.",
        table(results),
    )


if __name__ == "__main__":
    main()
