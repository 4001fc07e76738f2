"""A batch of small dense QPs under vmap, beside qpax, JAXopt and loops over DAQP and OSQP."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import osop_jax as osop
from experiments.bench import common, harness, qp_peers
from experiments.bench.common import OURS
from experiments.bench.qp_checks import ACCURACY, kkt_residual
from experiments.qp_generators import QP


class Batch(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `Ax ≤ u`, for each index of the first axis."""

    Q: Any
    q: Any
    A: Any
    u: Any

    def members(self) -> list[QP]:
        """Each problem on its own."""
        no_rows, free = np.full(self.u.shape[1], -np.inf), np.full(self.q.shape[1], np.inf)
        return [QP(Q, q, A, no_rows, u, -free, free) for Q, q, A, u in zip(*self, strict=True)]


def make_batch(size: int, n: int = 30, m: int = 60, seed: int = 0) -> Batch:
    """Dense members of the paper's random class, each with matrices of its own."""
    rng = np.random.default_rng(seed)
    M, A = rng.standard_normal((size, n, n)), rng.standard_normal((size, m, n))
    q, inside = rng.standard_normal((2, size, n))
    u = np.einsum("bij,bj->bi", A, inside) + rng.uniform(size=(size, m))
    return Batch(M @ M.mT + 1e-2 * np.eye(n), q, A, u)


def by_us(member: Batch, tol: Any) -> tuple[Any, Any]:
    solution = osop.solve_qp(member.Q, member.q, member.A, u=member.u, tol=tol)
    return solution.x, solution.y


def by_qpax(member: Batch, tol: Any) -> tuple[Any, Any]:
    import qpax

    no_equalities = np.zeros((0, member.q.size)), np.zeros(0)
    x, _, y, *_ = qpax.solve_qp(*member[:2], *no_equalities, *member[2:], solver_tol=tol)
    return x, y


def _jaxopt(member: Batch, tol: Any) -> tuple[Any, Any]:
    import jaxopt

    solver = jaxopt.OSQP(tol=tol)
    found = solver.run(params_obj=member[:2], params_ineq=member[2:]).params
    return found.primal, found.dual_ineq


def _osqp_loop(batch: Batch) -> Callable[[float], Any]:
    solves = [qp_peers.osqp(member) for member in batch.members()]
    return lambda tol: list(zip(*(solve(tol, 10.0)[:2] for solve in solves), strict=True))


def _daqp_loop(batch: Batch) -> Callable[[float], Any]:
    import daqp

    no_bound = np.full(batch.u.shape[1], -1e30)  # Its own infinity.
    inequalities = np.zeros(no_bound.size, np.intc)

    def solve(tol: float) -> Any:
        members = zip(*batch, strict=True)
        found = [daqp.solve(*member, no_bound, inequalities, primal_tol=tol) for member in members]
        return [x for x, *_ in found], [info["lam"] for *_, info in found]

    return solve


_LOOPS = {"daqp": _daqp_loop, "osqp": _osqp_loop}
_MAPPED = {OURS: by_us, "qpax": by_qpax, "jaxopt": _jaxopt}
_SOLVERS = [*_MAPPED, *_LOOPS]
_GRADIENT = f"{OURS}, value_and_grad in all data"


def _measure(name: str, batch: Batch) -> harness.Row:
    members, zero = batch.members(), np.zeros(batch.q.shape[1])

    def solved(found: Any) -> int:
        points = zip(members, *map(np.asarray, found), strict=True)
        return sum(kkt_residual(*point, zero) <= ACCURACY for point in points)

    if name in _LOOPS:
        solve = _LOOPS[name](batch)
    else:
        solve = functools.partial(jax.jit(jax.vmap(_MAPPED[name], (0, None))), batch)
    tol, compiling = ACCURACY, harness.timed(lambda: solve(0.1), repeats=1).compile
    if name != OURS:
        found = harness.loosest_tolerance(
            lambda tol: jax.block_until_ready(solve(tol)),
            lambda found: solved(found) == len(members),
            qp_peers.TOLERANCES[:8],
            give_up_after=5,
        )
        tol = found or ACCURACY
    timing = harness.timed(lambda: solve(tol), repeats=30, budget=1)
    counts = {"solved": solved(timing.result), "tolerance": tol}
    return {"seconds": timing.warm, "compile": compiling} | counts


def _measure_gradient(batch: Batch) -> harness.Row:
    def loss(member: Batch) -> Any:
        return (by_us(member, ACCURACY)[0] ** 2).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    timing = harness.timed(lambda: both(batch), repeats=10)
    return {"seconds": timing.warm, "compile": timing.compile}


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("--size", type=int, default=512, help="the number of problems")
    parser.add_argument("--solvers", nargs="+", default=_SOLVERS[1:], choices=_SOLVERS[1:])
    options = parser.parse_args(argv)
    store, batch = common.start("qp_batch", options), make_batch(options.size)
    run = functools.partial(store.run, size=options.size)
    rows = [run(functools.partial(_measure, s, batch), solver=s) for s in [OURS, *options.solvers]]
    rows.insert(1, run(functools.partial(_measure_gradient, batch), solver=_GRADIENT))
    table = common.table(
        [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows],
        solver="Solver",
        solved=f"Solved of {options.size}",
        tolerance="Tolerance",
        seconds="Seconds",
        ratio=f"Over {OURS}",
        compile="Compile (s)",
    )
    common.report(store, table, peers=options.solvers)


if __name__ == "__main__":
    main()
