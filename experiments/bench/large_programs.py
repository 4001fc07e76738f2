"""What learning gains in PDHG, and the default's time on large programs beside HiGHS.

Give it files or folders of MPS, .mat or CBF files, and a size for the generated programs. Each
folder, and the generated programs, make one set.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import optimize, sparse

import osop_jax as osop
from experiments.bench import common, harness
from experiments.program_generators import GENERATORS, Arguments, solve
from osop_jax.backend.compile import compiled
from osop_jax.core import driver, loop
from osop_jax.linalg.solvers import clear_factor_cache
from osop_jax.programs.pdhg import BLOCK

METHODS = ("pdhg", "os_pdhg")
TOLERANCE = 1e-6


def _sizes(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return np.max(np.nan_to_num(np.abs([lower, upper]), posinf=0), axis=0)


def _support(y: np.ndarray, lower: Any, upper: Any) -> tuple[float, np.ndarray]:
    """That of a box at `y`, and the part of `y` that pushes against no bound."""
    bounds = np.where(y > 0, upper, lower)
    is_finite = np.isfinite(bounds)
    return float(y @ np.where(is_finite, bounds, 0)), np.where(is_finite, 0, y)


def _outside_cones(v: np.ndarray, cones: osop.Cones, *, dual: bool) -> float:
    """The distance from zero, non-negative and second-order cones, or from their duals."""
    first = cones.zero + cones.nonnegative
    parts = [v[: 0 if dual else cones.zero], np.minimum(v[cones.zero : first], 0)]
    if cones.second_order:
        starts = np.cumsum([0, *cones.second_order[:-1]])
        heads = v[first + starts]
        squares = v[first:] ** 2
        squares[starts] = 0
        tails = np.sqrt(np.add.reduceat(squares, starts))
        to_side = np.maximum(tails - heads, 0) / np.sqrt(2)
        parts.append(np.where(tails <= -heads, np.hypot(heads, tails), to_side))
    return float(np.linalg.norm(np.concatenate(parts)))


def kkt_error(program: Arguments, x: np.ndarray, y: np.ndarray) -> float:
    """PDLP's relative KKT error, in NumPy. `y` holds the multipliers of the rows of `A`."""
    q, A = program["q"], program["A"]
    Qx = 0 * x if program["Q"] is None else program["Q"] @ x
    Ax = A @ x
    force = -(Qx + q + A.T @ y)
    if "cones" in program:
        b = program["b"]
        violation = _outside_cones(b - Ax, program["cones"], dual=False)
        stray = _outside_cones(y, program["cones"], dual=True)
        support, imbalance = b @ y, np.r_[force, stray]
    else:
        l, u = (np.broadcast_to(program[key], Ax.shape) for key in "lu")
        box = program["lb"], program["ub"]
        b = _sizes(l, u)
        violation = np.linalg.norm(np.r_[Ax - np.clip(Ax, l, u), x - np.clip(x, *box)])
        (on_rows, stray), (on_bounds, unmet) = _support(y, l, u), _support(force, *box)
        support, imbalance = on_rows + on_bounds, np.r_[unmet, stray]
    primal, dual = x @ (Qx / 2 + q), -x @ Qx / 2 - support
    return max(
        violation / (1 + np.linalg.norm(b)),
        np.linalg.norm(imbalance) / (1 + np.linalg.norm(q)),
        abs(primal - dual) / (1 + abs(primal) + abs(dual)),
    )


@compiled
def _begin(task: loop.Task, options: Any) -> tuple[loop.Fixed, loop.Carry]:
    return loop.begin(task, task.problem.setup(None), options)


@compiled
def _advance(
    task: loop.Task, fixed: loop.Fixed, carry: loop.Carry, options: Any, pause: Any
) -> Any:
    carry = loop.advance(task, fixed, carry, options, pause)
    columns, rows, cost = fixed.context.program.scaling
    x, y = task.method.output(None, carry.state)
    return carry, columns * x, rows * y / cost


def products_needed(program: Arguments, method: Any, cap: int) -> int | None:
    """The pairs of products until a check's point first passes, or None if that is over `cap`.

    They include those for learning and for the solver's checks.
    """
    calls = []

    class Heard(Exception):
        pass

    def listen(*call: Any) -> bool:
        calls.append(call)
        raise Heard

    with driver.listening(listen):
        try:
            solve(program, method=method, tol=0, max_iter=cap)
        except Heard:
            problem, _, options = calls[0]
    task = jax.device_put(loop.Task(problem, method))
    fixed, carry = _begin(task, options)
    for pause in range(BLOCK, cap + 1, BLOCK):
        carry, x, y = _advance(task, fixed, carry, options, np.int32(pause))
        evaluations = int(loop.Counts(*np.asarray(carry.packed_counts)).evaluations)
        if evaluations > cap:
            break
        if kkt_error(program, np.asarray(x), np.asarray(y)) <= TOLERANCE:
            return evaluations
    return None


def _counts(program: Arguments, cap: int) -> harness.Row:
    return {name: products_needed(program, osop.methods.BY_NAME[name], cap) for name in METHODS}


def _highs(program: Arguments, limit: float) -> tuple[float | None, float | None]:
    """The seconds and the value of SciPy's HiGHS, by its interior-point method."""
    A = sparse.csr_array(program["A"])
    l, u = (np.broadcast_to(program[key], A.shape[:1]) for key in "lu")
    above, below = np.isfinite(u) & (l < u), np.isfinite(l) & (l < u)
    box = np.c_[*np.broadcast_arrays(program["lb"], program["ub"], program["q"])[:2]]
    rows = sparse.vstack([A[above], -A[below]]), np.r_[u[above], -l[below]], A[l == u], l[l == u]
    start = time.perf_counter()
    found = optimize.linprog(program["q"], *rows, box, "highs-ipm", options={"time_limit": limit})
    return (time.perf_counter() - start, found.fun) if found.success else (None, None)


def _times(program: Arguments, limit: float) -> harness.Row:
    """The second call is timed, with no factor or ordering left from the first."""
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        solve(program, time_limit=0)
        clear_factor_cache()
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(program, time_limit=limit))
    row = {
        "nonzeros": program["A"].nnz,
        "status": osop.Status(int(solution.status)).name,
        "iterations": int(solution.iterations),
        "seconds": time.perf_counter() - start,
    }
    if "cones" not in program and (program["Q"] is None or not program["Q"].nnz):
        row["highs"], value = _highs(program, limit)
        if value is not None:
            row["difference"] = abs(float(solution.value) - value) / (1 + abs(value))
    return row


def _programs(paths: Sequence[Path], every: int, size: int) -> Iterator[tuple[str, str, Arguments]]:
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
        yield from (("generated", name, make(size)) for name, make in GENERATORS.items())


def _summary(rows: Sequence[harness.Row]) -> harness.Row:
    summary = {"set": rows[0]["set"], "programs": len(rows), "cap": rows[0]["cap"]}
    for name in METHODS:
        summary[name] = harness.geometric_mean(row[name] or row["cap"] for row in rows)
        summary[f"{name}_solved"] = sum(row[name] is not None for row in rows)
    return summary | {"ratio": summary["os_pdhg"] / summary["pdhg"]}


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("paths", type=Path, nargs="*", help="files, or folders of them")
    parser.add_argument("--every", type=int, default=1, help="take every so-manyth of a folder")
    parser.add_argument("--generated", type=float, default=0, help="their non-zeros, such as 1e6")
    parser.add_argument("--cap", type=int, default=100_000, help="the most pairs of products")
    parser.add_argument("--time-limit", type=float, default=60.0, help="in seconds")
    parser.add_argument("--parts", nargs="+", choices=("counts", "times"), default=["counts"])
    options = parser.parse_args(argv)
    store = common.start("large_programs", options)
    counts: dict[str, list[harness.Row]] = {}
    times = []
    for group, name, program in _programs(options.paths, options.every, int(options.generated)):
        key = {"set": group, "name": name, "rows": program["A"].shape[0]}
        if "counts" in options.parts:
            row = store.run(partial(_counts, program, options.cap), **key, cap=options.cap)
            counts.setdefault(group, []).append(row)
        if "times" in options.parts:
            limit = options.time_limit
            times.append(store.run(partial(_times, program, limit), **key, limit=limit))
        jax.clear_caches()

    parts = []
    if counts:
        headings = {"set": "Set", "programs": "Programs", "cap": "Cap"}
        for name in METHODS:
            headings |= {name: f"`{name}`", f"{name}_solved": "Solved"}
        parts.append("Pairs of products to 1e-6, as geometric means. A failure counts as the cap.")
        parts.append(common.table(list(map(_summary, counts.values())), **headings, ratio="Ratio"))
    if times:
        headings = {"name": "Program", "nonzeros": "Non-zeros", "status": "Status"}
        headings |= {"iterations": "Iterations", "seconds": "Seconds", "highs": "HiGHS"}
        parts.append(common.table(times, **headings, difference="Difference in value"))
    common.report(store, *parts)


if __name__ == "__main__":
    main()
