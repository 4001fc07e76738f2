"""Our own statuses, iteration counts and times on a fixed set of problems, to compare two commits.

    python -m experiments.bench.record before     # In one checkout.
    python -m experiments.bench.record after --beside before

`--only maros cones/theta` keeps the cases whose names start so. Finished rows are kept.
"""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments import datasets, picture_problems
from experiments.bench import common, conic, harness, qp_maros
from osop_jax.io import read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
_LIMIT = 20.0
_LIBSVM = ("heart", "splice", "w1a", "colon-cancer", "a9a", "news20_multiclass")

Case = tuple[str, Callable[[], Callable[[], Any]]]


def _program(path: Path, solve: Callable[..., Any], **options: Any) -> Callable[[], Any]:
    return functools.partial(solve, **read(path).arguments, time_limit=_LIMIT, **options)


def _programs(data: Path) -> Iterator[Case]:
    for name in qp_maros.published(data / "maros_meszaros"):
        path = data / "maros_meszaros" / f"{name}.mat"
        yield f"maros/{name}", functools.partial(_program, path, osop.solve_qp)
    for folder in ("netlib", "infeasible"):
        for path in sorted((data / folder).glob("*.mps*")):
            name = path.name.split(".")[0]
            yield f"{folder}/{name}", functools.partial(_program, path, osop.solve_qp)
    for name, (path, _) in conic.published(data / "cones").items():
        yield f"cones/{name}", functools.partial(_program, path, osop.solve_conic, tol=1e-5)


def _regression(folder: Path, name: str, loss: str, is_path: bool) -> Callable[[], Any]:
    (found,) = datasets.load(folder, [name])
    if is_path:
        sweep = osop.lasso_path if loss == "lasso" else osop.logistic_path
        taus = found.tau_max(loss) * np.geomspace(1, 1e-2, 100)
        return functools.partial(sweep, found.natural(), found.y, taus)
    solve = osop.solve_lasso if loss == "lasso" else osop.solve_logistic
    return functools.partial(solve, found.natural(), found.y, 0.05 * found.tau_max(loss))


def _regressions(data: Path) -> Iterator[Case]:
    for loss in datasets.LOSSES:
        for name in _LIBSVM:
            pose = functools.partial(_regression, data / "libsvm", name, loss)
            yield f"regression/{loss} {name}", functools.partial(pose, False)
            if name in ("heart", "w1a"):
                yield f"regression/{loss} path {name}", functools.partial(pose, True)


def _batch(shared: bool, gradient: bool) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    lead = () if shared else (512,)
    M, A = rng.normal(size=(*lead, 30, 30)), rng.normal(size=(*lead, 60, 30))
    data = M @ M.mT / 30 + np.eye(30), rng.normal(size=(512, 30)), A, rng.random((512, 60))

    def solve(Q: Any, q: Any, A: Any, u: Any) -> tuple[Any, Any]:
        solution = osop.solve_qp(Q, q, A, u=u)
        return solution.x.sum(), solution

    member = jax.grad(solve, argnums=1, has_aux=True) if gradient else solve
    axis = None if shared else 0
    batch = jax.jit(jax.vmap(member, (axis, 0, axis, 0)))
    return lambda: batch(*data)[1]


def _generated() -> Iterator[Case]:
    for shared in (False, True):
        for gradient in (False, True):
            name = f"batch/{'shared' if shared else 'own'}{' gradient' * gradient}"
            yield name, functools.partial(_batch, shared, gradient)
    for name in picture_problems.NAMES:
        yield f"picture/{name}", lambda n=name: picture_problems.restoration(n, 96).solvers()[0]
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(200, 100)), rng.normal(size=200)
    f, g = osop.functions.least_squares(A, b), osop.functions.l1(5.0)
    differences = np.diff(np.eye(100), axis=0)
    yield "small/composite", lambda: functools.partial(osop.solve, f, g, np.zeros(100))
    yield "small/admm", lambda: functools.partial(osop.solve_admm, f, g, differences)


def _measure(pose: Callable[[], Callable[[], Any]]) -> harness.Row:
    solve = pose()
    jax.clear_caches()
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        first, warm, solution = harness.timed(solve, repeats=15, budget=0.3)
    return {
        "status": osop.Status(int(np.max(solution.status))).name,
        "iterations": int(np.sum(solution.iterations)),
        "value": float(np.sum(solution.value)),
        "first": first,
        "warm": warm,
    }


def compare(old: dict[str, harness.Row], new: dict[str, harness.Row]) -> str:
    """Each group's geometric means of new over old, and every case whose status changed."""
    both = [name for name in new if name in old]
    rows = []
    for group in dict.fromkeys(name.split("/")[0] for name in both):
        pairs = [(old[name], new[name]) for name in both if name.startswith(f"{group}/")]
        alike = [(a, b) for a, b in pairs if a["status"] == b["status"]]
        ratios = [
            harness.geometric_mean((b[key] or 1) / (a[key] or 1) for a, b in alike)
            for key in ("iterations", "warm", "first")
        ]
        recounted = sum(a["iterations"] != b["iterations"] for a, b in alike)
        rows.append([group, len(pairs), recounted, *ratios])
    header = ["Group", "Cases", "Other counts", "Iterations", "Warm", "First call"]
    changed = [
        f"{name}: {old[name]['status']} to {new[name]['status']}"
        for name in both
        if old[name]["status"] != new[name]["status"]
    ]
    return "\n".join([harness.markdown_table(header, rows), *changed])


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("label", help="the name of this record")
    parser.add_argument("--beside", help="the name of an earlier record")
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of benchmark data")
    parser.add_argument("--only", nargs="*", default=[""], help="the starts of cases' names")
    options = parser.parse_args()
    store = common.start(f"record-{options.label}", options)
    cases = [*_generated(), *_regressions(options.data), *_programs(options.data)]
    rows = {
        name: store.run(functools.partial(_measure, pose), name=name)
        for name, pose in cases
        if name.startswith(tuple(options.only))
    }
    if options.beside:
        earlier = harness.Store(f"record-{options.beside}", folder=store.path.parent)
        print(compare({row["name"]: row for row in earlier.rows}, rows))


if __name__ == "__main__":
    main()
