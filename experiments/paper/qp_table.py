"""The paper's table of linear solves on its three classes of quadratic programs."""

import contextlib
import time
from collections.abc import Sequence

import jax

from experiments.bench.harness import Row, markdown_table, progress, report, save_profile
from experiments.paper import qp_common as common
from experiments.paper.qp_common import ADAPTIVE, FIXED, OURS, TOLERANCES, Instance, Runs

Results = dict[Instance, dict[str, Row]]


def run_quick(runs: Runs) -> Results:
    """The counts of every method on the quick instances."""
    names = FIXED | ADAPTIVE
    return {each: {name: runs.counts(each, name) for name in names} for each in common.instances()}


def run_full(runs: Runs, minutes: float) -> Results:
    """The counts on each instance of the grids whose runs are stored or end within the budget."""
    deadline, results = time.monotonic() + 60 * minutes, {}
    for each in common.instances(full=True):
        with contextlib.suppress(TimeoutError):
            rows = {name: runs.counts(each, name, deadline - time.monotonic()) for name in ADAPTIVE}
            results[each] = rows
            jax.clear_caches()  # A process can hold only so many compiled programs.
    return results


def table(results: Results) -> str:
    """For each class and method: the instances solved, SGM10, and its ratio to the plain method."""
    lines = []
    for kind in common.QUICK:
        runs = [rows for instance, rows in results.items() if instance.kind == kind]
        for method in runs[0] if runs else ():
            base = method.removeprefix("OS-").partition(",")[0]
            own, plain = ([rows[name] for rows in runs] for name in (method, base))
            line: list[object] = [kind, method]
            for tolerance in TOLERANCES:
                mean = common.sgm10(own, tolerance)
                ratio = None if base == method else f"{mean / common.sgm10(plain, tolerance):.2f}"
                cell = f"{mean:,.0f}"
                if method == OURS:
                    cell += f" ({common.sgm10(own, f'iterations {tolerance}'):,.0f})"
                line += [common.solved(own, tolerance), cell, ratio]
            lines.append(line)
    columns = [f"{name}, {tol}" for tol in TOLERANCES for name in ("Solved", "SGM10", "Ratio")]
    return markdown_table(["Class", "Method", *columns], lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's grids, smallest first")
    parser.add_argument("--minutes", type=float, default=60, help="the time budget of --full")
    args = parser.parse_args(argv)
    runs = Runs("full" if args.full else "quick", args)
    results = run_full(runs, args.minutes) if args.full else run_quick(runs)
    if not results:
        progress("No instance was finished. Raise --minutes.")
        return
    note = (
        f"Linear solves on {len(results)} of {len(common.instances(args.full))} instances. A run "
        f"that fails counts as {runs.max_solves:,}. Each ratio is to the method's plain form. "
        "In brackets are our default's factorisations."
    )
    name = "qp_table_full" if args.full else "qp_table"
    report(args.output / f"{name}.md", note, table(results))
    costs = {method: [rows[method]["1e-6"] for rows in results.values()] for method in ADAPTIVE}
    title = "Quadratic programs, to a relative KKT residual of 1e-6"
    save_profile(costs, args.output / f"{name}.png", title=title, measure="linear solves")


if __name__ == "__main__":
    main()
