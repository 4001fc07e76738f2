"""Check every default on the accelerator, and time ours beside the peers there.

It makes its own problems, and needs no network. With no accelerator it rehearses: the GPU's route
runs on the CPU, at small sizes, and the times mean nothing.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from experiments.bench import harness
from experiments.gpu import checks, runner, speed

CASES: dict[str, runner.Case] = speed.TARGETS | checks.CASES | speed.CROSSOVERS
PARTS = list(dict.fromkeys(name.split("/")[0] for name in CASES))

_COLUMNS = {
    "checks": {
        "precision": "Precision",
        "mode": "Mode",
        "error": "Error of x",
        "slope_error": "Error of the slope",
    },
    "speed": {
        "solver": "Solver",
        "seconds": "Seconds",
        "over_ours": "Over ours",
        "error": "Error",
        "setting": "Setting",
    },
}


def _table(rows: list[harness.Row], columns: dict[str, str]) -> str:
    columns = {"case": "Case", **columns, "verdict": "Verdict"}
    return harness.markdown_table(columns.values(), ([*map(row.get, columns)] for row in rows))


def main(argv: Sequence[str] | None = None) -> int:
    """Print and save the report. Return 1 if a case failed, or one of our answers was wrong."""
    parser = argparse.ArgumentParser("python -m experiments.gpu", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}, or names of cases")
    parser.add_argument("--seconds", type=float, default=465, help="when to cut off what is left")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="cases at one time")
    parser.add_argument("--output", type=Path, default=harness.RESULTS / "gpu", help="a folder")
    options = parser.parse_args(argv)
    for part in options.parts:
        if not any(name.startswith(part) for name in CASES):
            parser.error(f"no case starts with {part!r}. The cases are {', '.join(CASES)}")

    starts = tuple(options.parts or PARTS)
    chosen = {name: case for name, case in CASES.items() if name.startswith(starts)}
    rows = runner.run_all(chosen, options.output, jobs=options.jobs, seconds=options.seconds)

    checked = [row for row in rows if row["case"] in checks.CASES]
    timed = [row for row in rows if row["case"] not in checks.CASES]
    parts = zip((checked, timed), _COLUMNS.values(), strict=True)
    tables = [_table(part, columns) for part, columns in parts if part]
    machines = dict.fromkeys(row["machine"] for row in rows if "machine" in row)
    harness.report(options.output / "report.md", *tables, *machines)
    return int(any(row.get("is_fault") for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
