"""The options of the command line."""

import argparse
import math
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import NoReturn

from osop_jax import io

# A share of the least tau that makes x zero, so that it suits data of any scale.
DEFAULT_TAU_RATIO = 0.01


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def _non_negative(kind: type) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not 0 <= value < math.inf or kind(value) != value:
            noun = "a whole number" if kind is int else "a number"
            raise argparse.ArgumentTypeError(f"expected {noun}, 0 or more, but got {text!r}")
        return kind(value)

    return convert


def _version() -> str:
    try:
        return metadata.version("osop-jax")
    except metadata.PackageNotFoundError:  # A checkout on the path has no metadata.
        return "unknown (not installed)"


def parse(argv: list[str]) -> argparse.Namespace:
    """The options. A mistake in them raises `ValueError`."""
    parser = _Parser(
        prog="osop",
        description="Convex optimisation by online-scaled operator splitting.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=_version())
    solve = parser.add_subparsers(dest="command", required=True).add_parser(
        "solve",
        help="solve the problem in a file",
        description="Solve the problem in a file, in float64.",
        epilog="Exit code: 0 solved, 1 not solved (infeasible, unbounded, not convex, or stopped "
        "at a limit), 2 bad input.",
        allow_abbrev=False,
    )
    solve.add_argument(
        "file",
        type=Path,
        help="MPS, QPS, .mat, SDPA, CBF or LIBSVM; plain, gzip, bzip2 or xz",
        metavar="FILE",
    )
    _add_input_options(solve.add_argument_group("input").add_argument)
    _add_solver_options(solve.add_argument_group("solver").add_argument)
    _add_regression_options(solve.add_argument_group("LIBSVM data"))
    _add_output_options(solve.add_argument_group("output").add_argument)
    return parser.parse_args(argv)


def _add_input_options(add: Callable[..., object]) -> None:
    add("--relax", action="store_true", help="drop integrality, and solve the relaxation")
    add("--encoding", default="utf-8", metavar="NAME", help="that of the text (default: utf-8)")
    add(
        "--max-bytes",
        type=_non_negative(int),
        default=io.MAX_BYTES,
        metavar="N",
        help="the limit on the file's unpacked size (default: 1 GiB)",
    )


def _add_solver_options(add: Callable[..., object]) -> None:
    number = _non_negative(float)
    count = _non_negative(int)
    add("--method", metavar="NAME", help="a name from osop_jax.methods (default: the fastest)")
    add("--tol", type=number, help="the target for the residual (default: 1e-6)")
    add("--max-iter", type=count, metavar="N", help="stop after this many iterations")
    add("--time-limit", type=number, metavar="SECONDS", help="reading and compiling not counted")
    add("--no-cache", action="store_true", help="neither keep nor read compiled programs on disk")


def _add_regression_options(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--loss",
        type=lambda name: "lasso" if name in ("squared", "least_squares") else name,
        choices=("lasso", "logistic"),
        help="default: logistic if the labels take two values, else lasso (least squares)",
    )
    penalty = group.add_mutually_exclusive_group()
    penalty.add_argument("--tau", type=_non_negative(float), help="the weight of the l1 penalty")
    penalty.add_argument(
        "--tau-ratio",
        type=_non_negative(float),
        metavar="RATIO",
        help=f"tau over the least tau that makes x zero (default: {DEFAULT_TAU_RATIO})",
    )
    group.add_argument(
        "--fit-intercept", action="store_true", default=None, help="add an unpenalised intercept"
    )


def _add_output_options(add: Callable[..., object]) -> None:
    add("--json", action="store_true", help="print the summary as one JSON object")
    add("-o", "--output", type=Path, metavar="PATH", help="write the solution, as JSON or .npz")
    add("--plot", type=Path, metavar="PATH", help="write a convergence plot (.png, .pdf, .svg)")
    add("-q", "--quiet", action="store_true", help="show no progress on standard error")
