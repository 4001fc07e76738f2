"""The Maros-Mészáros problems to a relative KKT residual of 1e-6, beside four other solvers."""

import csv
import functools
import math
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.common import OURS
from experiments.bench.qp_checks import ACCURACY, kkt_residual
from experiments.bench.qp_peers import PEERS, TOLERANCES, Answer
from experiments.qp_generators import QP
from osop_jax.io import QuadraticProgram, read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "maros_meszaros"
_MOST_UNKNOWNS = 25_000
_TINY = 100
_CORRECTED = {"LISWET8": 714.47006}  # The published table has a wrong exponent.
_LONG = 0.5  # A solve of this many seconds is timed once.
_VERY_LONG = 30.0  # Compiling takes a small share of so many seconds.


class Rules(NamedTuple):
    """A solve's time limit, how far its objective may be off, and the tolerances peers may try."""

    limit: float
    error: float
    tolerances: Sequence[float]


SMALL = Rules(limit=10.0, error=math.inf, tolerances=TOLERANCES)
# A small residual does not pin down the objective of some larger problems, so that is checked too.
# Their solves are long, and the loosest tolerances are not tried.
LARGE = Rules(limit=60.0, error=1e-4, tolerances=[tol for tol in TOLERANCES if tol <= 1e-5])


def published(folder: Path, *, large: bool = False) -> dict[str, float]:
    """The published optimum of each of the 68 standard problems, or of the larger ones."""
    with (folder / "optimal_values.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if (folder / f"{row['name']}.mat").exists()]

    def is_large(row: dict[str, str]) -> bool:
        fills_in = row["name"].startswith("CVXQP") and row["name"].endswith("_L")
        return fills_in or int(row["rows"]) + 2 * int(row["cols"]) > _MOST_UNKNOWNS

    optima = {row["name"]: float(row["objective"]) for row in rows if is_large(row) == large}
    return {name: _CORRECTED.get(name, optimum) for name, optimum in optima.items()}


def _judge(
    file: QuadraticProgram, optimum: float, rules: Rules, answer: Answer, seconds: float = 0.0
) -> harness.Row:
    residual = kkt_residual(QP(**file.arguments), *answer)
    error = abs(file.objective(answer[0]) - optimum) / (1 + abs(optimum))
    right = bool(residual <= ACCURACY and error <= rules.error)
    counted = seconds if right and seconds <= rules.limit else None
    return {"seconds": counted, "right": right, "residual": residual, "error": error}


def _ours(file: QuadraticProgram, optimum: float, rules: Rules) -> harness.Row:
    solve = functools.partial(osop.solve_qp, **file.arguments)

    def from_scratch(**limits: float) -> osop.Solution:
        osop.linalg.solvers.clear_factor_cache()  # Ordering the matrix counts in every run.
        return solve(**limits)

    # A tiny problem needs no limit, and one would make it compile a second program.
    limits = {"time_limit": rules.limit} if file.q.size > _TINY else {}
    jax.clear_caches()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        jax.block_until_ready(solve(max_iter=0))
        compiled = time.perf_counter()
        solution = jax.block_until_ready(from_scratch(**limits))
        seconds = time.perf_counter() - compiled
        # That run compiled the program that has a clock, and perhaps a fallback.
        if solution.success and seconds < _VERY_LONG:
            seconds = harness.timed(from_scratch, repeats=3, budget=_LONG).warm
    answer = solution.x, solution.y, solution.y_bounds
    return _judge(file, optimum, rules, answer, seconds) | {
        "status": osop.Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "solves": int(solution.evaluations),
        "compile": compiled - start,
    }


def _peer(name: str, file: QuadraticProgram, optimum: float, rules: Rules) -> harness.Row:
    solve, runs = PEERS[name](QP(**file.arguments)), []

    def run(tol: float) -> Answer:
        start = time.perf_counter()
        runs.append((solve(tol, rules.limit), time.perf_counter() - start))
        return runs[-1][0]

    def passes(answer: Answer) -> bool:
        return _judge(file, optimum, rules, answer)["right"]

    tol = harness.loosest_tolerance(run, passes, rules.tolerances, give_up_after=rules.limit)
    answer, seconds = runs[-1]
    if tol is not None and seconds < _LONG:
        seconds = harness.timed(lambda: solve(tol, rules.limit), repeats=3, budget=_LONG).warm
    return _judge(file, optimum, rules, answer, seconds) | {"tolerance": tol}


def _report(
    store: harness.Store, names: Sequence[str], solvers: Sequence[str], rules: Rules
) -> None:
    rows = {s: [store.select(problem=name, solver=s)[0] for name in names] for s in solvers}
    times = {solver: [row["seconds"] for row in rows[solver]] for solver in solvers}
    mean = functools.partial(harness.shifted_geometric_mean, failure=rules.limit)
    summary = [
        (solver, sum(t is not None for t in column), mean(column))
        for solver, column in times.items()
    ]
    parts = [
        harness.markdown_table(["Solver", f"Solved of {len(names)}", "Shifted mean (s)"], summary),
        harness.markdown_table(["Seconds", *solvers], zip(names, *times.values(), strict=True)),
    ]
    if OURS in rows:
        false = sum(row["status"] == "SOLVED" and not row["right"] for row in rows[OURS])
        headings = {key: key.capitalize() for key in ("problem", "status", "iterations", "solves")}
        headings |= {"residual": "KKT residual", "error": "Off the published optimum"}
        parts += [f"False successes of {OURS}: {false}."]
        parts += [common.table(rows[OURS], **headings, compile="Compile (s)")]
    common.report(store, *parts, peers=[solver for solver in solvers if solver != OURS])
    if any(solved for _, solved, _ in summary):
        harness.save_profile(times, store.path.with_suffix(".png"), title="Maros-Mészáros")


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of .mat files")
    parser.add_argument("--large", action="store_true", help="the larger problems instead")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these problems")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="take one in N")
    parser.add_argument("--solvers", nargs="+", default=[OURS, *PEERS], choices=[OURS, *PEERS])
    options = parser.parse_args(argv)
    if not (options.data / "optimal_values.csv").exists():
        parser.error(f"{options.data} must hold the .mat files and optimal_values.csv.")
    optima = published(options.data, large=options.large)
    if unknown := set(options.only) - set(optima):
        parser.error(f"Not in this set of problems: {', '.join(sorted(unknown))}.")
    store = common.start("qp_maros_large" if options.large else "qp_maros", options)
    rules = LARGE if options.large else SMALL
    names = (options.only or list(optima))[:: options.every]
    for name in names:
        file = read(options.data / f"{name}.mat")
        for solver in options.solvers:
            measure = _ours if solver == OURS else functools.partial(_peer, solver)
            on_this = functools.partial(measure, file, optima[name], rules)
            store.run(on_this, problem=name, solver=solver)
    _report(store, names, options.solvers, rules)


if __name__ == "__main__":
    main()
