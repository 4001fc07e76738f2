"""The paper's four Maros-Mészáros instances, with 10 passes of Ruiz's equilibration."""

import contextlib
import itertools
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.bench.harness import Row, markdown_table, progress, report
from experiments.paper import qp_common as common
from experiments.paper.qp_common import ADAPTIVE, OURS, TOLERANCES, File, Runs

NAMES = ("QSHIP08S", "QSHIP08L", "QSHELL", "CONT-050")
_DATA = Path(__file__).resolve().parents[3] / "shared" / "data" / "maros_meszaros"


def find(folder: Path) -> list[File]:
    """Those of the four that the folder holds, in any format and with any case."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    by_name = {path.name.upper().partition(".")[0]: path for path in paths}
    return [File(name, by_name[name]) for name in NAMES if name in by_name]


def run(runs: Runs, files: list[File], minutes: float) -> dict[tuple[str, str], Row]:
    """The runs that are stored or that end within the budget, by instance and method."""
    deadline, results = time.monotonic() + 60 * minutes, {}
    # The cheap runs of our default go first.
    for file, method in sorted(itertools.product(files, ADAPTIVE), key=lambda run: run[1] != OURS):
        with contextlib.suppress(TimeoutError):
            results[file.name, method] = runs.counts(file, method, deadline - time.monotonic())
    return results


def _cell(row: Row | None, tolerance: str) -> str:
    if row is None:
        return "not run"
    if row[tolerance] is None:
        return f"– [{row['least']:.0e}]"
    factorisations = f" ({row[f'iterations {tolerance}']})" if row["method"] == OURS else ""
    return f"{row[tolerance]:,}{factorisations}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--data", type=Path, default=_DATA, help="a folder of .mat or .qps files")
    parser.add_argument("--minutes", type=float, default=60, help="the time budget")
    args = parser.parse_args(argv)
    files = find(args.data)
    if absent := sorted(set(NAMES) - {file.name for file in files}):
        progress(f"Skipping {', '.join(absent)}: name the folder that holds them with --data.")
    if not files:
        return
    runs = Runs("paper_maros", args)
    results = run(runs, files, args.minutes)
    lines = [
        [tolerance, name, *(_cell(results.get((name, method)), tolerance) for method in ADAPTIVE)]
        for tolerance in TOLERANCES
        for name, _ in files
    ]
    note = (
        f"Linear solves. A dash is a run that had not met the tolerance after {runs.max_solves:,}, "
        "with its least residual. In round brackets are our default's factorisations."
    )
    table = markdown_table(["Tolerance", "Instance", *ADAPTIVE], lines)
    report(args.output / "qp_paper_maros.md", note, table)


if __name__ == "__main__":
    main()
