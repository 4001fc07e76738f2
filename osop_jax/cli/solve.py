"""From a file and the options to a solution and its summary."""

import re
import time
from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import osop_jax as osop
from osop_jax import io
from osop_jax.cli.arguments import DEFAULT_TAU_RATIO
from osop_jax.cli.progress import showing_progress
from osop_jax.core.solution import Solution, Status
from osop_jax.interop.host import solve_in_float64

# Each report is a call from the compiled loop to Python, so they are kept rare.
_ITERATIONS_PER_REPORT = 50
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
    options["verbose"] = 0 if args.quiet else _ITERATIONS_PER_REPORT
    with showing_progress(args.quiet) as progress:
        problem = io.read(args.file, max_bytes=args.max_bytes)
        progress.stage = "compiling and setting up"
        start = time.perf_counter()
        if isinstance(problem, io.Dataset):
            result = _fit(problem, args, options)
        elif isinstance(problem, io.ConicProgram):
            result = _solve_conic(problem, args, options)
        else:
            result = _solve_program(problem, args, options)
    result.summary["seconds"] = round(time.perf_counter() - start, 3)
    return result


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


def _solve_conic(problem: io.ConicProgram, args: Namespace, options: dict) -> Result:
    _refuse_regression_options(args, "a conic program")
    solution = solve_in_float64(osop.solve_conic, **problem.arguments, **options)
    summary = _summary(solution, problem.objective(solution.x), args.tol)
    summary["problem"] = "conic"
    summary["rows"], summary["variables"] = problem.A.shape
    summary["cones"] = problem.cones.block_count
    vectors: dict[str, Any] = {}
    if int(solution.status) in _WITH_A_POINT:
        vectors = {"x": solution.x, "s": solution.s, "y": solution.y}
    elif solution.status == Status.PRIMAL_INFEASIBLE:
        vectors = {"certificate_y": solution.certificate.y}
    elif solution.status == Status.DUAL_INFEASIBLE:
        vectors = {"certificate_x": solution.certificate.x}
    return Result(solution, summary, vectors)


def _solve_program(problem: io.QuadraticProgram, args: Namespace, options: dict) -> Result:
    _refuse_regression_options(args, "a QP or an LP")
    solution = solve_in_float64(osop.solve_qp, **problem.arguments, **options)
    summary = _summary(solution, problem.objective(solution.x), args.tol)
    summary["problem"] = "QP" if problem.Q.nnz else "LP"
    summary["rows"], summary["variables"] = problem.A.shape
    vectors: dict[str, Any] = {}
    if int(solution.status) in _WITH_A_POINT:
        vectors = {"x": solution.x, "y": solution.y, "y_bounds": solution.y_bounds}
    elif solution.status == Status.PRIMAL_INFEASIBLE:
        proof = solution.certificate
        vectors = {"certificate_y": proof.y, "certificate_y_bounds": proof.y_bounds}
    elif solution.status == Status.DUAL_INFEASIBLE:
        vectors = {"certificate_x": solution.certificate.x}
    if problem.column_names:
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
    solution = solve_in_float64(solve, A, data.b, tau, fit_intercept=intercept, **options)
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
