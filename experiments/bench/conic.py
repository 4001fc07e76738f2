"""Public conic programs to a relative KKT residual of 1e-5, beside SCS and Clarabel.

Finished rows are kept. So processes with different `--solvers` or `--part` can run side by side,
and a last run with neither prints the whole report.
"""

import argparse
import csv
import functools
import multiprocessing
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.common import OURS
from experiments.bench.conic_checks import (
    ACCURACY,
    kkt_residual,
    proves_infeasible,
    proves_unbounded,
)
from experiments.bench.conic_peers import INFEASIBLE, PEERS, SOLVED, UNBOUNDED, UNDECIDED, Answer
from osop_jax.io import ConicProgram, read

LIMIT = 10.0
DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "cones"
_LONG = 0.5  # A solve of this many seconds is timed once.
# A peer's own test differs from ours, so it may go on to these.
_PEER_TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8)
_VERDICTS = {
    osop.Status.SOLVED: SOLVED,
    osop.Status.PRIMAL_INFEASIBLE: INFEASIBLE,
    osop.Status.DUAL_INFEASIBLE: UNBOUNDED,
}


def published(folder: Path) -> dict[str, tuple[Path, str]]:
    """Each program's file, and its optimum or the way in which it has none."""
    with (folder / "optimal_values.csv").open() as file:
        rows = list(csv.DictReader(file))
    return {row["file"].split(".")[0]: (folder / row["file"], row["objective"]) for row in rows}


def answer_of(solution: osop.ConicSolution) -> Answer:
    """Our solution in the peers' form."""
    verdict = _VERDICTS.get(osop.Status(int(solution.status)), UNDECIDED)
    return Answer(
        verdict, *jax.device_get((solution.x, solution.s, solution.y, solution.iterations))
    )


def judge(program: ConicProgram, optimum: str, answer: Answer) -> harness.Row:
    """Whether an answer passes the outside check, and whether its verdict is false."""
    _, x, s, y, iterations = answer
    row: harness.Row = {"verdict": answer.verdict, "iterations": iterations}
    if optimum == INFEASIBLE:
        passes = proves_infeasible(program.A, program.b, program.cones, y)
    elif optimum == UNBOUNDED:
        passes = proves_unbounded(program.q, program.A, program.cones, x, s)
    else:
        row["residual"] = kkt_residual(**program.arguments, x=x, s=s, y=y)
        row["error"] = abs(program.objective(x) - float(optimum)) / (1 + abs(float(optimum)))
        passes = row["residual"] <= ACCURACY
    expected = optimum if optimum in (INFEASIBLE, UNBOUNDED) else SOLVED
    false = answer.verdict != UNDECIDED and not (passes and answer.verdict == expected)
    return row | {"passes": bool(passes), "false": bool(false)}


def _timed(row: harness.Row, seconds: float) -> harness.Row:
    return row | {"seconds": seconds if row["passes"] and seconds <= LIMIT else None}


def _ours(program: ConicProgram, optimum: str) -> harness.Row:
    def solve(limit: float = LIMIT) -> osop.ConicSolution:
        osop.linalg.solvers.clear_factor_cache()  # Ordering the matrix counts in every run.
        return osop.solve_conic(**program.arguments, tol=ACCURACY, time_limit=limit)

    jax.clear_caches()
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        jax.block_until_ready(solve(0))
        compiled = time.perf_counter()
        solution = jax.block_until_ready(solve())
        seconds = time.perf_counter() - compiled
        if seconds < _LONG or solution.status > osop.Status.STALLED:  # That compiled a fallback.
            seconds = harness.timed(solve, repeats=3, budget=_LONG).warm
    row = _timed(judge(program, optimum, answer_of(solution)), seconds)
    return row | {"compile": compiled - start}


def _peer(name: str, program: ConicProgram, optimum: str) -> harness.Row:
    solve = PEERS[name](program)
    for tol in _PEER_TOLERANCES:
        start = time.perf_counter()
        answer = solve(tol, LIMIT)
        seconds = time.perf_counter() - start
        row = judge(program, optimum, answer)
        if row["passes"] or answer.verdict != SOLVED:
            break
    if row["passes"] and seconds < _LONG:
        seconds = harness.timed(functools.partial(solve, tol, LIMIT), repeats=3, budget=_LONG).warm
    return _timed(row, seconds) | {"tolerance": tol}


def _clarabel_apart(program: ConicProgram, optimum: str) -> harness.Row:
    """With a large PSD block, Clarabel's set-up alone can outlast the limit or the memory."""
    if max(program.cones.psd, default=0) < 100:
        return _peer("clarabel", program, optimum)
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_is_ready)
        try:
            return pool.apply_async(_peer, ("clarabel", program, optimum)).get(1.2 * LIMIT)
        except multiprocessing.TimeoutError:
            return {"verdict": UNDECIDED, "passes": False, "false": False, "seconds": None}


def _is_ready() -> bool:
    """Calling this in another process waits for its imports."""
    return True


def speed_ups(times: dict[str, list[float | None]]) -> list[tuple[str, int, float | None, int]]:
    """For each peer, on the programs that both solve: their number, the geometric mean of its time
    over ours, and on how many we are quicker."""
    rows = []
    for peer in (solver for solver in times if solver != OURS):
        pairs = zip(times[peer], times[OURS], strict=True)
        ratios = [theirs / ours for theirs, ours in pairs if theirs and ours]
        mean = harness.geometric_mean(ratios) if ratios else None
        rows.append((peer, len(ratios), mean, sum(ratio > 1 for ratio in ratios)))
    return rows


def _report(store: harness.Store, names: Sequence[str], solvers: Sequence[str]) -> None:
    rows = {s: [store.select(problem=name, solver=s)[0] for name in names] for s in solvers}
    times = {solver: [row["seconds"] for row in rows[solver]] for solver in solvers}
    summary = [
        (
            solver,
            sum(seconds is not None for seconds in column),
            harness.shifted_geometric_mean(column),
            sum(row["false"] for row in rows[solver]),
        )
        for solver, column in times.items()
    ]
    header = ["Solver", f"Solved of {len(names)}", "Shifted mean (s)", "Claims that fail the check"]
    parts = [
        harness.markdown_table(header, summary),
        "The shift is 10 ms, and a failure counts as 10 s. SCS factors with QDLDL.",
        harness.markdown_table(["Seconds", *solvers], zip(names, *times.values(), strict=True)),
    ]
    if OURS in rows:
        header = ["Peer", "Solved by both", "Its time over ours", "We are quicker on"]
        parts.insert(2, harness.markdown_table(header, speed_ups(times)))
        headings = {key: key.capitalize() for key in ("problem", "verdict", "iterations")}
        headings |= {"residual": "KKT residual", "error": "Off the published optimum"}
        parts += [common.table(rows[OURS], **headings, compile="Compile (s)")]
    common.report(store, *parts, peers=[solver for solver in solvers if solver != OURS])


def parser_with_data(description: str | None) -> argparse.ArgumentParser:
    """The options of a benchmark on the public programs."""
    parser = common.parser(description)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of programs")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="these programs")
    parser.add_argument("--part", type=int, nargs=2, default=(1, 1), help="the i-th of n shares")
    return parser


def chosen(
    parser: argparse.ArgumentParser, options: argparse.Namespace, usual: Sequence[str] = ()
) -> dict[str, tuple[Path, str]]:
    """The programs that the options ask for; by default the `usual` ones, or all."""
    if not (options.data / "optimal_values.csv").exists():
        parser.error(f"{options.data} must hold the programs and optimal_values.csv.")
    programs = published(options.data)
    names = options.only or list(usual or programs)
    if unknown := set(names) - set(programs):
        parser.error(f"Not in this set of programs: {', '.join(sorted(unknown))}.")
    return {name: programs[name] for name in names[options.part[0] - 1 :: options.part[1]]}


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = parser_with_data(__doc__)
    parser.add_argument("--solvers", nargs="+", default=[OURS, *PEERS], choices=[OURS, *PEERS])
    options = parser.parse_args(argv)
    programs = chosen(parser, options)
    store = common.start("conic", options)
    measures = {OURS: _ours, "scs": functools.partial(_peer, "scs"), "clarabel": _clarabel_apart}
    for name, (path, optimum) in programs.items():
        for solver in options.solvers:
            if not store.select(problem=name, solver=solver):
                measure = functools.partial(measures[solver], read(path), optimum)
                store.run(measure, problem=name, solver=solver)
    _report(store, list(programs), options.solvers)


if __name__ == "__main__":
    main()
