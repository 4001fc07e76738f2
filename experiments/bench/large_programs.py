"""Large programs: what learning gains in PDHG, times beside other solvers, and growth with size.

Give it files or folders of MPS, .mat or CBF files, and a size for the generated programs. Each
folder, and the generated programs, make one set. The parts are:

    counts   the products that `os_pdhg` and `pdhg` need
    peers    the time of `os_pdhg` beside other first-order solvers, on linear programs
    default  the time of the default beside HiGHS's interior-point method, on linear programs
    growth   memory and the time of an iteration, at a tenth of the generated size and at that size
"""

import argparse
import multiprocessing
import os
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np

import osop_jax as osop
from experiments.bench import common, harness, large_peers
from experiments.bench.harness import Row
from experiments.bench.large_checks import checks, kkt_error, products_needed
from experiments.program_generators import GENERATORS, Arguments, solve
from osop_jax.core import slices
from osop_jax.linalg.solvers import clear_factor_cache

METHODS = ("pdhg", "os_pdhg")
PEERS = ("mpax", "jaddle", "hipdlp", "pdlp")
TOLERANCES = (1e-4, 1e-6)


def _counts(program: Arguments, options: argparse.Namespace) -> Row:
    methods = osop.methods.BY_NAME
    return {name: products_needed(program, methods[name], options.cap) for name in METHODS}


def _peer_seconds(
    program: Arguments, peer: str, tol: float, limit: float, python: str
) -> float | str:
    """If its point fails our check, it has another try: tighter, and with no presolve to undo."""
    for asked, presolve in (tol, True), (tol / 10, False):
        answer = large_peers.run(
            python, peer, large_peers.Linear.of(program), asked, limit, presolve
        )
        if answer is None:
            return f"> {limit:.3g}"
        if answer.x.size and kkt_error(program, answer.x, answer.y) <= tol:
            return answer.seconds
    return "inaccurate"


def _peers(program: Arguments, options: argparse.Namespace) -> Row:
    """A row for each tolerance. Where no peer ends within its limit, `ratio` is a lower bound."""
    ours = checks(program, osop.methods.os_pdhg(), options.cap)
    passed = [next((check for check in ours if check.error <= tol), None) for tol in TOLERANCES]
    races = []
    for tol, check in zip(TOLERANCES, passed, strict=True):
        limit = options.multiple * check.seconds if check else options.time_limit
        times = {p: _peer_seconds(program, p, tol, limit, options.python) for p in options.peers}
        best = min([limit, *(t for t in times.values() if isinstance(t, float))])
        race = {"tol": tol, "ours": check and check.seconds, "is_bound": best == limit}
        races.append(race | times | {"ratio": check and best / check.seconds})
    return {"races": races}


def _default(program: Arguments, options: argparse.Namespace) -> Row:
    """The second call finds no factor, ordering or prediction left from the first."""
    seconds = []
    for _ in range(2):
        clear_factor_cache()
        started = time.perf_counter()
        solution = jax.block_until_ready(solve(program, time_limit=options.time_limit))
        seconds.append(time.perf_counter() - started)
    row = {"status": osop.Status(int(solution.status)).name, "iterations": int(solution.iterations)}
    row |= {"first": seconds[0], "seconds": seconds[1]}
    row["error"] = kkt_error(program, np.asarray(solution.x), np.asarray(solution.y))
    lp = large_peers.Linear.of(program)
    if highs := large_peers.run(options.python, "highs-ipm", lp, 1e-7, options.time_limit):
        value = lp.q @ highs.x
        row |= {"highs": highs.seconds, "ratio": seconds[1] / highs.seconds}
        row["difference"] = abs(float(solution.value) - value) / (1 + abs(value))
    return row


def _cost(name: str, nonzeros: int) -> tuple[float, float]:
    """The seconds of an iteration, and the process's peak gigabytes, which Linux tells."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", osop.SolveWarning)
    pauses = []
    with slices.watching(lambda s: pauses.append((int(s.iterations), time.perf_counter()))):
        end = solve(GENERATORS[name](nonzeros), method="os_pdhg", tol=0, max_iter=200)
    seconds = (time.perf_counter() - pauses[0][1]) / (int(end.iterations) - pauses[0][0])
    peak = re.findall(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return seconds, int(peak[0]) * 1024 / 1e9


def _growth(name: str, nonzeros: int) -> Row:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh_processes:
        small, large = fresh_processes.map(partial(_cost, name), [nonzeros // 10, nonzeros])
    row = {"milliseconds": 1e3 * large[0], "gigabytes": large[1]}
    return row | {"time_growth": large[0] / small[0], "memory_growth": large[1] / small[1]}


def _programs(
    paths: Sequence[Path], every: int, generated: Sequence[str], size: int
) -> Iterator[tuple[str, str, Arguments]]:
    """Each program's set, name and data. Of cones, `kkt_error` knows up to the second order."""
    for path in paths:
        files = [path]
        if path.is_dir():
            files = [file for file in sorted(path.iterdir()) if file.suffix not in (".csv", ".txt")]
        for file in files[::every]:
            program = osop.io.read(file, relax=True).arguments
            if (cones := program.get("cones")) is None or cones.size == (
                cones.zero + cones.nonnegative + sum(cones.second_order)
            ):
                yield file.parent.name, file.name.removesuffix(".gz").rsplit(".", 1)[0], program
    if size:
        yield from (("generated", name, GENERATORS[name](size)) for name in generated)


def _is_linear(program: Arguments) -> bool:
    return "cones" not in program and (program["Q"] is None or not program["Q"].nnz)


def _counts_report(rows: Sequence[Row], options: argparse.Namespace) -> list[str]:
    summaries = []
    for group in dict.fromkeys(row["set"] for row in rows):
        own = [row for row in rows if row["set"] == group]
        summary = {"set": group, "programs": len(own)}
        for name in METHODS:
            summary[name] = harness.geometric_mean(row[name] or options.cap for row in own)
            summary[f"{name}_solved"] = sum(row[name] is not None for row in own)
        summaries.append(summary | {"ratio": summary["os_pdhg"] / summary["pdhg"]})
    headings = {"set": "Set", "programs": "Programs"}
    for name in METHODS:
        headings |= {name: f"`{name}`", f"{name}_solved": "Solved"}
    return [
        f"Pairs of products to 1e-6, as geometric means. A failure counts as {options.cap:,}.",
        common.table(summaries, **headings, ratio="Ratio"),
    ]


def _peers_report(rows: Sequence[Row], options: argparse.Namespace) -> list[str]:
    parts = []
    headings = {"name": "Program", "ours": "`os_pdhg`"} | {peer: peer for peer in options.peers}
    for place, tol in enumerate(TOLERANCES):
        races = [row | row["races"][place] for row in rows]
        ratios = [race["ratio"] for race in races if race["ratio"]]
        bounds = sum(race["is_bound"] for race in races)
        parts.append(
            f"Seconds to {tol:g}, without compiling. Ours run to the first check that passes, and "
            f"a peer is stopped at {options.multiple:g} times ours. No peer passed in time "
            f"on {bounds} programs. On the {len(ratios)} of {len(races)} that we solve, the "
            "best peer takes "
            f"{'at least ' * bool(bounds)}{harness.geometric_mean(ratios):.2f} times as long."
        )
        parts.append(common.table(races, **headings, ratio="Best over ours"))
    return parts


def _default_report(rows: Sequence[Row], options: argparse.Namespace) -> list[str]:
    solved = sum(row["status"] == "SOLVED" for row in rows)
    ratio = harness.geometric_mean(row["ratio"] for row in rows if "ratio" in row)
    headings = {"name": "Program", "status": "Status", "iterations": "Iterations"}
    headings |= {"first": "First call", "seconds": "Seconds", "highs": "HiGHS", "ratio": "Ratio"}
    return [
        f"The default solves {solved} of {len(rows)}, in {ratio:.2f} times the time of HiGHS's "
        "interior-point method, which presolves and makes no crossover.",
        common.table(rows, **headings, error="KKT error", difference="Difference in value"),
    ]


def _growth_report(rows: Sequence[Row], options: argparse.Namespace) -> list[str]:
    headings = {"name": "Program", "milliseconds": "An iteration, ms", "time_growth": "Growth"}
    return [
        f"At {options.generated:g} non-zeros, and over a tenth of that. Memory is the peak of the "
        "whole process, with Python, the data and the compiler.",
        common.table(rows, **headings, gigabytes="Memory, GB", memory_growth="Growth"),
    ]


MEASURES = {"counts": _counts, "peers": _peers, "default": _default}
REPORTS = {
    "counts": _counts_report,
    "peers": _peers_report,
    "default": _default_report,
    "growth": _growth_report,
}


def _parser() -> argparse.ArgumentParser:
    parser = common.parser(__doc__)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    add = parser.add_argument
    add("paths", type=Path, nargs="*", help="files, or folders of them")
    add("--parts", nargs="+", choices=list(REPORTS), default=["counts"])
    add("--every", type=int, default=1, help="take every so-manyth of a folder")
    add("--generated", type=float, default=0, help="their non-zeros, such as 1e6")
    add("--generators", nargs="+", choices=list(GENERATORS), default=list(GENERATORS))
    add("--cap", type=int, default=100_000, help="the most pairs of products")
    add("--time-limit", type=float, default=60.0, help="in seconds")
    add("--peers", nargs="+", choices=PEERS, default=PEERS)
    add("--python", default=sys.executable, help="the Python that has the peers and highspy")
    add("--multiple", type=float, default=3.0, help="stop a peer at so many times our time")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    options = _parser().parse_args(argv)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The peers share the device.
    store = common.start("large_programs", options)
    size = int(options.generated)
    settings = {
        "counts": {"cap": options.cap},
        "peers": {"multiple": options.multiple, "peers": " ".join(options.peers)},
        "default": {"limit": options.time_limit},
    }
    rows: dict[str, list[Row]] = {part: [] for part in options.parts}
    parts = [part for part in options.parts if part in MEASURES]
    programs = _programs(options.paths, options.every, options.generators, size) if parts else ()
    for group, name, program in programs:
        key = {"set": group, "name": name, "nonzeros": program["A"].nnz}
        for part in parts:
            if part == "counts" or _is_linear(program):
                measure = partial(MEASURES[part], program, options)
                rows[part].append(store.run(measure, part=part, **key, **settings[part]))
        jax.clear_caches()
    if "growth" in rows and size:
        for name in options.generators:
            key = {"part": "growth", "name": name, "nonzeros": size}
            rows["growth"].append(store.run(partial(_growth, name, size), **key))
    reports = (REPORTS[part](found, options) for part, found in rows.items() if found)
    common.report(store, *(paragraph for report in reports for paragraph in report))


if __name__ == "__main__":
    main()
