"""From a file and the options to a solution and its summary."""

import logging
import re
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import osop_jax as osop
from osop_jax import io
from osop_jax.cli.arguments import DEFAULT_TAU_RATIO
from osop_jax.core import slices
from osop_jax.core.solution import Solution, Status
from osop_jax.interop import padding
from osop_jax.interop.fits import padded
from osop_jax.interop.host import solve_in_float64

# In seconds. A quick solve prints nothing, and a long one still shows that it is alive.
_FIRST_WAIT = 2.0
_LONGEST_WAIT = 30.0
_WITH_A_POINT = (Status.SOLVED, Status.MAX_ITERATIONS, Status.TIME_LIMIT, Status.STALLED)
_DEFAULT_TOL = 1e-6  # That of the solvers in float64.
_KEYWORD = re.compile(r"`?\b(tol|max_iter|time_limit)\b`?")
_USE_FLOAT64 = re.compile(r" or use float64|; in float32, use float64[^.]*")
_ADVICE = {
    Status.MAX_ITERATIONS: "Raise --max-iter.",
    Status.TIME_LIMIT: "Raise --time-limit.",
    Status.PRIMAL_INFEASIBLE: "No point meets the constraints. --output writes the proof.",
    Status.DUAL_INFEASIBLE: "The objective is unbounded. --output writes the direction.",
}


class Result(NamedTuple):
    """The solution, the scalars to print, and the vectors that `--output` adds to them."""

    solution: Solution
    summary: dict[str, Any]
    vectors: dict[str, Any]


def solve_file(args: Namespace) -> Result:
    """Read the file and solve its problem."""
    options = {name: getattr(args, name) for name in ("method", "tol", "max_iter", "time_limit")}
    options["history"] = args.plot is not None
    with showing_progress(args.quiet) as set_stage:
        problem = io.read(
            args.file, relax=args.relax, encoding=args.encoding, max_bytes=args.max_bytes
        )
        set_stage("compiling and setting up")
        start = time.perf_counter()
        if isinstance(problem, io.Dataset):
            result = _fit(problem, args, options)
        else:
            result = _solve_program(problem, args, options)
    result.summary["seconds"] = round(time.perf_counter() - start, 3)
    return result


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[str], None]]:
    """Report on standard error, ever less often, the stage that the block or its solve last set."""
    stage = "reading"
    done = threading.Event()
    start = time.perf_counter()

    def set_stage(text: str) -> None:
        nonlocal stage
        stage = text

    def hear(so_far: Solution) -> None:
        set_stage(f"iteration {int(so_far.iterations)}, residual {float(so_far.residual):.2e}")

    def report() -> None:
        wait = _FIRST_WAIT
        while not (quiet or done.wait(wait)):
            print(f"{time.perf_counter() - start:5.0f} s  {stage}", file=sys.stderr)
            wait = min(1.2 * wait, _LONGEST_WAIT)

    # The library logs which method it chose.
    logger, notes = logging.getLogger("osop_jax"), logging.StreamHandler(sys.stderr)
    level = logger.level
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    logger.addHandler(notes)
    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        # Not `verbose`: JAX keeps no program on disk that calls back to print.
        with slices.watching(hear):
            yield set_stage
    finally:
        done.set()
        reporter.join()
        logger.removeHandler(notes)
        logger.setLevel(level)


def _message(solution: Solution, tol: float | None) -> str:
    """The solver's message in the terms of the command line."""
    status = Status(int(solution.status))
    if status in _ADVICE:
        return _ADVICE[status]
    message = solution.message.removeprefix(f"{status.name}: ")
    if solution.residual <= (_DEFAULT_TOL if tol is None else tol):
        # Some other test failed, so this advice would mislead.
        cause = "The residual meets tol, but another test of the point fails."
        message = message.replace("Loosen tol, rescale", f"{cause} Rescale")
    message = _USE_FLOAT64.sub("", message)  # The command always does.
    return _KEYWORD.sub(lambda match: "--" + match[1].replace("_", "-"), message)


def _summary(solution: Solution, value: float, tol: float | None) -> dict[str, Any]:
    status = Status(int(solution.status))
    return {
        "status": status.name,
        "value": value if status in _WITH_A_POINT else None,
        "message": _message(solution, tol),
        "residual": float(solution.residual) if status in _WITH_A_POINT else None,
        "iterations": int(solution.iterations),
        "evaluations": int(solution.evaluations),
    }


def _refuse_regression_options(args: Namespace, content: str) -> None:
    for name in ("loss", "tau", "tau_ratio", "fit_intercept"):
        if getattr(args, name) is not None:
            flag = "--" + name.replace("_", "-")
            raise ValueError(f"{flag} is for LIBSVM data, but {args.file} holds {content}")


def _solve_program(
    problem: io.QuadraticProgram | io.ConicProgram, args: Namespace, options: dict
) -> Result:
    is_conic = isinstance(problem, io.ConicProgram)
    _refuse_regression_options(args, "a conic program" if is_conic else "a QP or an LP")
    solve = padding.solve_conic if is_conic else padding.solve_qp
    solution = solve_in_float64(solve, **problem.arguments, **options)
    summary = _summary(solution, problem.objective(solution.x), args.tol)
    summary["problem"] = "conic" if problem.Q is None else "QP" if problem.Q.nnz else "LP"
    summary["rows"], summary["variables"] = problem.A.shape

    duals = ("y",) if is_conic else ("y", "y_bounds")
    vectors: dict[str, Any] = {}
    if int(solution.status) in _WITH_A_POINT:
        primals = ("x", "s") if is_conic else ("x",)
        vectors = {name: getattr(solution, name) for name in primals + duals}
    elif solution.status == Status.PRIMAL_INFEASIBLE:
        vectors = {f"certificate_{name}": getattr(solution.certificate, name) for name in duals}
    elif solution.status == Status.DUAL_INFEASIBLE:
        vectors = {"certificate_x": solution.certificate.x}

    if isinstance(problem, io.ConicProgram):
        summary["cones"] = problem.cones.block_count
    elif problem.column_names:
        vectors |= {"column_names": problem.column_names, "row_names": problem.row_names}
    return Result(solution, summary, vectors)


def _fit(data: io.Dataset, args: Namespace, options: dict) -> Result:
    classes = np.unique(data.b).size
    loss = args.loss or ("logistic" if classes == 2 else "lasso")
    if loss == "logistic" and classes > 2:
        raise ValueError(
            f"--loss logistic needs two label values, but {args.file} has {classes}; for more "
            "classes, use osop_jax.interop.sklearn.SparseLogisticRegression"
        )
    # Only the features that occur are solved for, so that one huge index costs nothing.
    used, columns = np.unique(data.A.indices, return_inverse=True)
    shape = data.b.size, max(used.size, 1)
    A = sparse.csr_array((data.A.data, columns, data.A.indptr), shape)
    intercept = bool(args.fit_intercept)
    ratio = DEFAULT_TAU_RATIO if args.tau_ratio is None else args.tau_ratio
    tau = ratio * _tau_max(A, data.b, loss, intercept) if args.tau is None else args.tau
    solve = osop.solve_lasso if loss == "lasso" else osop.solve_logistic
    A, b, weights = padded(A, data.b, None)
    options |= {"fit_intercept": intercept, "sample_weight": weights}
    solution = solve_in_float64(solve, A, b, tau, **options)
    x = np.zeros(data.A.shape[1])
    x[used] = solution.x[: used.size]
    summary = _summary(solution, float(solution.value), args.tol)
    summary |= {"problem": loss, "samples": data.b.size, "variables": x.size, "tau": tau}
    summary["nonzeros"] = int(np.count_nonzero(solution.x))
    if intercept:
        summary["intercept"] = float(solution.intercept)
    return Result(solution, summary, {"x": x} if int(solution.status) in _WITH_A_POINT else {})


def _tau_max(A: sparse.csr_array, b: np.ndarray, loss: str, intercept: bool) -> float:
    """The largest entry of the loss's gradient at x = 0."""
    if loss == "logistic":
        b = np.where(b == b.max(), 0.5, -0.5) / b.size
    return float(np.abs((b - b.mean() if intercept else b) @ A).max())
