"""Time Poisson, multinomial, group, multi-task, MCP and SCAD fits beside their peers.

Each fit is at a tenth and at a thirtieth of the largest τ, with no intercept. A convex one counts
if its objective, worked out in NumPy, is within `ACCURACY` of the least that any solver found. A
concave one counts if it is stationary to `STATIONARITY`, as a share of τ.
"""

import functools
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from scipy.special import logsumexp

import osop_jax as osop
from experiments import datasets
from experiments.bench import common, harness
from experiments.bench.regression import ACCURACY, OURS, time_ours, time_peer
from experiments.bench.regression_peers import Solver, by_columns

MODELS = ("poisson", "multinomial", "groups", "tasks", "mcp", "scad")
SETS = ("heart_scale", "sonar_scale", "a1a", "colon-cancer")
FRACTIONS = (0.1, 0.03)
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
GROUP, TASKS, CLASSES, GAMMA = 5, 8, 3, 3.7
STATIONARITY = 1e-4
# A peer that is still short after a solve of this length is taken to have needed just that.
PATIENCE_SECONDS = 0.5


class Case(NamedTuple):
    """A model of the mean loss, on columns with a mean square of 1."""

    model: str
    A: Any
    y: np.ndarray
    alpha: float = 0.0

    @property
    def groups(self) -> np.ndarray:
        return np.arange(self.A.shape[1]) // GROUP

    @property
    def targets(self) -> np.ndarray:
        return np.eye(CLASSES)[self.y] if self.model == "multinomial" else self.y

    def norms(self, v: np.ndarray) -> np.ndarray:
        if self.model == "groups":
            return np.sqrt(np.bincount(self.groups, v**2))
        return np.linalg.norm(v, axis=1) if self.model == "tasks" else np.abs(v)

    def at(self, fraction: float) -> "Case":
        at_zero = {"poisson": 1, "multinomial": 1 / CLASSES}.get(self.model, 0)
        largest = self.norms(self.A.T @ (self.targets - at_zero)).max() / len(self.y)
        return self._replace(alpha=fraction * largest)

    def objective(self, x: np.ndarray) -> float:
        z, y = self.A @ x, self.targets
        if self.model == "poisson":
            loss = np.sum(np.exp(z) - y - y * (z - np.log(np.maximum(y, 1))))
        elif self.model == "multinomial":
            loss = np.sum(logsumexp(z, axis=1)) - np.sum(y * z)
        else:
            loss = np.sum((z - y) ** 2) / 2
        return float(loss / len(y) + self.alpha * self.norms(x).sum())

    def stationarity(self, x: np.ndarray) -> float:
        gradient = self.A.T @ (self.A @ x - self.y) / (len(self.y) * self.alpha)
        left = GAMMA - np.abs(x) / self.alpha
        slopes = np.clip(left / (GAMMA if self.model == "mcp" else GAMMA - 1), 0, 1)
        return np.where(x == 0, np.abs(gradient) - 1, np.abs(gradient + slopes * np.sign(x))).max()


def matrices(folder: Path | None, only: Sequence[str]) -> Iterator[tuple[str, Any]]:
    """LIBSVM's, and then generated ones whose neighbouring columns are correlated."""
    for data in datasets.load(folder, only or SETS) if folder else ():
        unit = data.normalised("columns")
        yield data.name, unit.natural() * np.sqrt(len(data.y))
    for m, n in () if only else ((2000, 100), (200, 1000)):
        noise = np.random.default_rng(0).normal(size=(m, n + 2))
        yield f"generated {m} × {n}", (noise[:, 2:] + noise[:, 1:-1] + noise[:, :-2]) / np.sqrt(3)


def make_case(model: str, A: Any) -> Case:
    """Targets from a model with ten features, and noise."""
    rng = np.random.default_rng(1)
    outputs = {"tasks": TASKS, "multinomial": CLASSES}.get(model, 1)
    z = A[:, rng.choice(A.shape[1], 10, replace=False)] @ rng.normal(size=(10, outputs))
    z = np.squeeze(z / z.std())
    if model == "poisson":
        return Case(model, A, rng.poisson(np.exp(np.clip(z, -3, 3) / 2)).astype(float))
    noisy = z + rng.normal(size=z.shape) / 2
    return Case(model, A, noisy.argmax(axis=1) if model == "multinomial" else noisy)


def ours(case: Case, **options: Any) -> osop.Solution:
    model, A, y, alpha = case
    if model in ("poisson", "multinomial"):
        return getattr(osop, f"solve_{model}")(A, y, alpha, **options)
    tau: Any = len(y) * alpha
    if model in ("mcp", "scad"):
        tau = getattr(osop.functions, model)(alpha, GAMMA)
        options["sample_weight"] = np.full(len(y), 1 / len(y))
    return osop.solve_lasso(A, y, tau, groups=case.groups if model == "groups" else None, **options)


def peers(case: Case) -> Iterator[tuple[str, Solver]]:
    """Each peer that has the model, as a function of a tolerance."""
    import celer
    import skglm
    from celer.homotopy import mtl_path
    from skglm import datafits, penalties, solvers
    from sklearn import linear_model

    model, A, y, alpha = case
    is_sparse = scipy.sparse.issparse(A)
    sizes = np.bincount(case.groups).tolist()

    def estimator(kind: Any, matrix: Any, **options: Any) -> Solver:
        return lambda tol: kind(fit_intercept=False, tol=tol, **options).fit(matrix, y).coef_.T

    def solver(kind: Any, datafit: Any, penalty: Any) -> Solver:
        def solve(tol: float) -> np.ndarray:
            chosen = kind(tol=tol, fit_intercept=False, max_iter=200)
            return skglm.GeneralizedLinearEstimator(datafit, penalty, chosen).fit(X, y).coef_

        return solve

    X = by_columns(A)
    dense = by_columns(A.toarray()) if is_sparse else X
    if model == "poisson":
        yield "skglm", solver(solvers.ProxNewton, datafits.Poisson(), penalties.L1(alpha))
    elif model == "multinomial":
        options = {"C": 1 / (len(y) * alpha), "l1_ratio": 1, "solver": "saga", "max_iter": 3000}
        yield "scikit-learn", estimator(linear_model.LogisticRegression, A, **options)
    elif model == "groups":
        yield "skglm", estimator(skglm.GroupLasso, X, groups=sizes, alpha=alpha)
        yield "celer", estimator(celer.GroupLasso, X, groups=sizes, alpha=alpha)
    elif model == "tasks":
        yield "skglm", estimator(skglm.MultiTaskLasso, X, alpha=alpha)
        yield "celer", lambda tol: mtl_path(dense, y, alphas=[alpha], tol=tol)[1][..., 0].T
        yield (
            "scikit-learn",
            estimator(linear_model.MultiTaskLasso, dense, alpha=alpha, max_iter=10**5),
        )
    else:
        penalty = (penalties.MCPenalty if model == "mcp" else penalties.SCAD)(alpha, GAMMA)
        yield "skglm", solver(solvers.AndersonCD, datafits.Quadratic(), penalty)


def measure(case: Case) -> harness.Row:
    """Our time, and that of the quickest peer."""
    ways = dict(peers(case))
    if case.model in ("mcp", "scad"):

        def error(x: np.ndarray) -> float:
            return case.stationarity(x) * ACCURACY / STATIONARITY

    else:
        values = [case.objective(np.asarray(ours(case, tol=1e-10).x))]

        def error(x: np.ndarray) -> float:
            values.append(case.objective(x))
            return values[-1] / min(values) - 1

    peer = time_peer(ways, error, TOLERANCES, PATIENCE_SECONDS)
    own = time_ours(functools.partial(ours, case), error)
    return {OURS: own["seconds"], "peer": peer["seconds"], "name": peer.get("setting")}


def report(store: harness.Store) -> Iterator[str]:
    """A table of means, and then one of all fits."""
    means, fits = [], []
    for model in MODELS:
        rows = store.select(model=model)
        ratios = [
            (row["peer"] or PATIENCE_SECONDS) / (row[OURS] or PATIENCE_SECONDS) for row in rows
        ]
        for row, ratio in zip(rows, ratios, strict=True):
            times = (row[key] and 1e3 * row[key] for key in (OURS, "peer"))
            fits.append([model, row["set"], row["fraction"], *times, row["name"], ratio])
        if rows:
            means.append([model, len(rows), harness.geometric_mean(ratios), min(ratios)])
    yield harness.markdown_table(["model", "fits", "speed-up, geometric mean", "least"], means)
    header = ["model", "set", "τ/τmax", f"{OURS}, ms", "best peer, ms", "peer", "speed-up"]
    yield harness.markdown_table(header, fits)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of LIBSVM files")
    parser.add_argument("--only", nargs="+", default=(), metavar="SET")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    options = parser.parse_args(argv)
    store = common.start("sparse_models", options)
    warnings.simplefilter("ignore")  # Peers warn at loose tolerances; the outside check decides.
    for name, A in matrices(options.folder, options.only):
        for model, fraction in itertools.product(options.models, FRACTIONS):
            case = make_case(model, A).at(fraction)
            store.run(functools.partial(measure, case), model=model, set=name, fraction=fraction)
        jax.clear_caches()
    common.report(store, *report(store), peers=("scikit-learn", "celer", "skglm"))


if __name__ == "__main__":
    main()
