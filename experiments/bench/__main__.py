"""Run the benchmarks one after another, each in its own process. Finished rows are kept."""

import argparse
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.bench import common, harness

# These make their own data.
SELF_CONTAINED = (
    "regression --polynomial",
    "qp_batch",
    "qp_control",
    "regression_costs",
    "first_call",
    "qp_scaling",
    "pictures",
    "picture_scaling",
    "admm_weights",
    "layers",
    "conic_costs",
    "families",
    "qp_unseen",
    "reuse",
)

# For the lines of the README's table, a sample of the problems and the fastest peers.
QUICK = {
    "regression": "--every 6",
    "paths": "--every 9",
    "qp_maros": "--every 8 --solvers osop-jax clarabel piqp",
    "qp_batch": "--solvers daqp qpax",
    "pictures": "--quick --parts peers",
    "conic": "--part 1 13",
    "families": "--families masses",
}


def _is_there(folder: Path | None, otherwise: str) -> bool:
    if folder and folder.is_dir():
        return True
    harness.progress(f"There is no folder of {otherwise}.")
    return False


def _whole(options: argparse.Namespace) -> Iterator[list[str]]:
    has_libsvm = _is_there(options.libsvm, "LIBSVM files, so scikit-learn's own sets stand in")
    for name in "regression", "paths", "sparse_models", "evaluations":
        yield [name, str(options.libsvm)] if has_libsvm else [name]
    if _is_there(options.maros, "Maros-Mészáros problems, so they are left out"):
        yield ["qp_maros", "--data", str(options.maros)]
        yield ["qp_maros", "--large", "--data", str(options.maros)]
    yield from (suite.split() for suite in SELF_CONTAINED)
    if _is_there(options.cones, "conic programs, so they are left out"):
        for name in "conic", "conic_ablation", "semidefinite":
            yield [name, "--data", str(options.cones)]


def suites(options: argparse.Namespace) -> list[list[str]]:
    """Each benchmark's name and arguments."""
    found = list(_whole(options))
    if options.quick:
        variants = {"--large", "--polynomial"}
        plain = (suite for suite in found if not variants.intersection(suite))
        found = [suite + QUICK[suite[0]].split() for suite in plain if suite[0] in QUICK]
    shared = ["--output", str(options.output / "quick" if options.quick else options.output)]
    shared += ["--fresh"] if options.fresh else []
    shared += ["--device", options.device] if options.device else []
    return [suite + shared for suite in found]


def parser() -> argparse.ArgumentParser:
    """The command line."""
    found = common.parser(__doc__)
    found.prog = "python -m experiments.bench"
    found.add_argument("--libsvm", type=Path, help="a folder of LIBSVM files")
    found.add_argument("--maros", type=Path, help="a folder of Maros-Mészáros .mat files")
    found.add_argument("--cones", type=Path, help="a folder of SDPA and CBF files")
    found.add_argument("--quick", action="store_true", help="a sample, in under ten minutes")
    return found


def main(argv: Sequence[str] | None = None) -> None:
    for name, *arguments in suites(parser().parse_args(argv)):
        harness.progress(f"Benchmark: {name}")
        ended = subprocess.run([sys.executable, "-m", f"experiments.bench.{name}", *arguments])
        if ended.returncode:
            raise SystemExit(f"The benchmark {name} failed.")


if __name__ == "__main__":
    main()
