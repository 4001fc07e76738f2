"""Other solvers of large linear programs, each in a process of its own.

Run as a script, this file needs only NumPy, SciPy and the peer. So the peers may have a Python of
their own: OR-Tools and highspy cannot even share a process.
"""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Linear(NamedTuple):
    """Minimise `qᵀx` subject to `l ≤ Ax ≤ u` and `lb ≤ x ≤ ub`."""

    q: np.ndarray
    A: Any
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    @classmethod
    def of(cls, program: dict[str, Any]) -> "Linear":
        A = sparse.csr_array(program["A"])
        rows = (np.full(A.shape[0], program[key], float) for key in ("l", "u"))
        box = (np.full(A.shape[1], program[key], float) for key in ("lb", "ub"))
        return cls(np.asarray(program["q"], float), A, *rows, *box)

    def one_sided(self) -> tuple[Any, np.ndarray, int]:
        """`S`, `b` and a count: so many rows of `SAx ≤ b` come first, and are equalities."""
        is_range = self.l < self.u
        sides = ~is_range, is_range & (self.u < np.inf), is_range & (self.l > -np.inf)
        equal, above, below = (sparse.eye_array(self.l.size, format="csr")[side] for side in sides)
        b = np.r_[self.u[sides[0]], self.u[sides[1]], -self.l[sides[2]]]
        return sparse.vstack([equal, above, -below], format="csr"), b, equal.shape[0]


class Answer(NamedTuple):
    """A point with our signs, and the seconds that it took, without compiling."""

    x: np.ndarray
    y: np.ndarray
    seconds: float


Timer = Callable[..., None]
"""Starts the time limit, which any seconds that it is given extend."""


def _timed(start: Timer, call: Callable[[], Any]) -> tuple[Any, float]:
    start()
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _highs(lp: Linear, tol: float, presolve: bool, start: Timer, solver: str) -> Answer:
    import highspy

    highs = highspy.Highs()
    options = {"output_flag": False, "solver": solver, "presolve": "on" if presolve else "off"}
    for name, value in (options | {"kkt_tolerance": tol, "run_crossover": "off"}).items():
        highs.setOptionValue(name, value)
    highs.addVars(lp.q.size, lp.lb, lp.ub)
    highs.changeColsCost(lp.q.size, np.arange(lp.q.size), lp.q)
    highs.addRows(lp.l.size, lp.l, lp.u, lp.A.nnz, lp.A.indptr[:-1], lp.A.indices, lp.A.data)
    _, seconds = _timed(start, highs.run)
    found = highs.getSolution()
    return Answer(np.array(found.col_value), -np.array(found.row_dual), seconds)


def _pdlp(lp: Linear, tol: float, presolve: bool, start: Timer) -> Answer:
    from ortools.pdlp import solvers_pb2
    from ortools.pdlp.python import pdlp

    program = pdlp.QuadraticProgram()
    program.objective_vector = lp.q
    program.constraint_matrix = sparse.csc_matrix(lp.A)
    program.constraint_lower_bounds, program.constraint_upper_bounds = lp.l, lp.u
    program.variable_lower_bounds, program.variable_upper_bounds = lp.lb, lp.ub
    options = solvers_pb2.PrimalDualHybridGradientParams(num_threads=len(os.sched_getaffinity(0)))
    options.presolve_options.use_glop = presolve
    criteria = options.termination_criteria.simple_optimality_criteria
    criteria.eps_optimal_absolute = criteria.eps_optimal_relative = tol
    found, seconds = _timed(start, lambda: pdlp.primal_dual_hybrid_gradient(program, options))
    return Answer(found.primal_solution, -found.dual_solution, seconds)


def _mpax(lp: Linear, tol: float, presolve: bool, start: Timer) -> Answer:
    import jax
    from jax.experimental.sparse import BCOO
    from mpax import create_lp, r2HPDHG

    S, b, count = lp.one_sided()
    rows = -S @ lp.A  # Its inequalities face the other way.
    equal, other = (BCOO.from_scipy_sparse(part) for part in (rows[:count], rows[count:]))
    data = lp.q, equal, -b[:count], other, -b[count:], lp.lb, lp.ub
    solver = r2HPDHG(eps_abs=tol, eps_rel=tol, optimality_norm=2, infeasibility_detection=False)

    def solve(*data: Any) -> tuple[Any, Any]:
        found = solver.optimize(create_lp(*data))
        return found.primal_solution, found.dual_solution

    program = jax.jit(solve).lower(*data).compile()
    (x, y), seconds = _timed(start, lambda: jax.device_get(program(*data)))
    return Answer(x, S.T @ y, seconds)


def _jaddle(lp: Linear, tol: float, presolve: bool, start: Timer) -> Answer:
    """Each call may compile, so it is held to its own count of seconds, which omits the set-up."""
    from jaddle import jaddle_linear

    S, b, count = lp.one_sided()
    rows = sparse.csr_matrix(S @ lp.A)
    parts = rows[:count].tocsc(), b[:count], rows[count:].tocsc(), b[count:]
    names = "primal_feasibility", "dual_feasibility", "dual_gap"
    tolerances = {f"{name}_tolerance": tol for name in names}
    solve = partial(jaddle_linear.solve, jaddle_linear.LP(lp.q, *parts, lp.lb, lp.ub), **tolerances)
    solve(max_epochs=1)
    start(_timed(lambda: None, partial(solve, max_epochs=1))[1])
    found = solve()
    point = found["solution"]
    y = S.T @ np.r_[point.dual_eq, point.dual_ineq]
    return Answer(np.asarray(point.primal), y, found["corrected_seconds"])


PEERS: dict[str, Callable[..., Answer]] = {
    "mpax": _mpax,
    "jaddle": _jaddle,
    "hipdlp": partial(_highs, solver="hipdlp"),
    "pdlp": _pdlp,
    "highs-ipm": partial(_highs, solver="ipm"),
}


def run(
    python: str, peer: str, lp: Linear, tol: float, limit: float, presolve: bool = True
) -> Answer | None:
    """The peer's answer, or None if it was stopped after `limit` seconds."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "exchange")
        path.write_bytes(pickle.dumps((peer, tuple(lp), tol, limit, presolve)))
        # With -P this folder's modules hide none of the peer's.
        ended = subprocess.run([python, "-P", __file__, path], capture_output=True, text=True)
        if ended.returncode == -signal.SIGALRM:
            return None
        if ended.returncode:
            raise RuntimeError(f"{peer} failed in {python}:\n{ended.stderr}")
        return Answer(*pickle.loads(path.read_bytes()))


def _serve(path: Path) -> None:
    os.environ["JAX_ENABLE_X64"] = "1"
    peer, data, tol, limit, presolve = pickle.loads(path.read_bytes())

    def start(extra: float = 0.0) -> None:
        signal.setitimer(signal.ITIMER_REAL, limit + extra)  # Unhandled, the alarm ends us.

    answer = PEERS[peer](Linear(*data), tol, presolve, start)
    signal.setitimer(signal.ITIMER_REAL, 0)
    path.write_bytes(pickle.dumps(tuple(answer)))


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
