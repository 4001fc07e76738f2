"""Evaluations of T that `solve` needs by default, over those of PANOC, on the two-class sets.

Both run with default settings from zero, at τ = 0.01 τmax, on the data as it is stored. A solve
that fails counts the evaluations that it made.
"""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import osop_jax as osop
from experiments import datasets
from experiments.bench import common, harness

UNITS = ("none", "rows", "columns")
_CAP = 5000


def _count(data: datasets.Dataset, loss: str, unit: str) -> harness.Row:
    data = data.normalised(unit)
    make = osop.functions.least_squares if loss == "lasso" else osop.functions.logistic
    f, g = make(data.natural(), data.y), osop.functions.l1(0.01 * data.tau_max(loss))
    ours, panoc = (
        osop.solve(f, g, np.zeros(data.A.shape[1]), method=method, max_iter=_CAP)
        for method in (None, "panoc")
    )
    counts = {"ours": int(ours.evaluations), "panoc": int(panoc.evaluations)}
    return counts | {"ours_failed": not ours.success, "panoc_failed": not panoc.success}


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="by default, scikit-learn's own sets")
    options = parser.parse_args(argv)
    store = common.start("evaluations", options)
    warnings.simplefilter("ignore", osop.SolveWarning)
    cases = [{"loss": loss, "unit": unit} for loss in datasets.LOSSES for unit in UNITS]
    for data in datasets.load(options.folder):
        for case in cases if data.classes == 2 else ():
            store.run(functools.partial(_count, data, **case), set=data.name, **case)
        jax.clear_caches()
    table = []
    for case in cases:
        rows = store.select(**case)
        ours, panoc = (harness.geometric_mean(row[k] for row in rows) for k in ("ours", "panoc"))
        failed = (sum(row[f"{k}_failed"] for row in rows) for k in ("ours", "panoc"))
        table.append([*case.values(), len(rows), ours, panoc, ours / panoc, *failed])
    header = [
        "Loss",
        "Normalised",
        "Sets",
        "Default",
        "PANOC",
        "Ratio",
        "Default fails",
        "PANOC fails",
    ]
    common.report(store, harness.markdown_table(header, table))


if __name__ == "__main__":
    main()
