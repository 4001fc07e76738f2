"""Run the paper's experiments at their quick sizes, which need no data files."""

import argparse
import importlib
from collections.abc import Sequence

import jax

from experiments.bench.harness import RESULTS, progress

QUICK = (
    "regression_methods",
    "regression_superlinear",
    "regression_ablations",
    "qp_convergence",
    "qp_table",
    "qp_ablations",
)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("--output", default=str(RESULTS), help="the results folder")
    parser.add_argument("--fresh", action="store_true", help="discard the stored runs")
    args = parser.parse_args(argv)
    for number, name in enumerate(QUICK, 1):
        progress(f"Experiment {number} of {len(QUICK)}: {name}")
        module = importlib.import_module(f"experiments.paper.{name}")
        module.main(["--output", args.output, *["--fresh"] * args.fresh])
        if name.startswith("regression"):  # The QP experiments share compiled programs.
            jax.clear_caches()


if __name__ == "__main__":
    main()
