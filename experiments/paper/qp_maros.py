"""The paper's four Maros-Mészáros instances, with 10 passes of Ruiz's equilibration."""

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


def _cell(row: Row, tolerance: str) -> str | None:
    if row[tolerance] is None:
        return None
    factorisations = f" ({row[f'iterations {tolerance}']})" if row["method"] == OURS else ""
    return f"{row[tolerance]:,}{factorisations}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--data", type=Path, default=_DATA, help="a folder of .mat or .qps files")
    args = parser.parse_args(argv)
    files = find(args.data)
    if absent := sorted(set(NAMES) - {file.name for file in files}):
        progress(f"Skipping {', '.join(absent)}: name the folder that holds them with --data.")
    if not files:
        return
    runs = Runs("maros", args)
    results = {file.name: [runs.counts(file, method) for method in ADAPTIVE] for file in files}
    lines = [
        [tolerance, name, *(_cell(row, tolerance) for row in rows)]
        for tolerance in TOLERANCES
        for name, rows in results.items()
    ]
    note = (
        f"Linear solves. A dash is a run that stalled, or needed more than {runs.max_solves:,}. "
        "In brackets are our default's factorisations."
    )
    table = markdown_table(["Tolerance", "Instance", *ADAPTIVE], lines)
    report(args.output / "qp_maros.md", note, table)


if __name__ == "__main__":
    main()
