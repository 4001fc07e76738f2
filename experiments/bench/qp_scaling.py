"""How memory and the time of an iteration grow at ten times the non-zeros, or the batch.

Memory is what XLA plans for the program (arguments, results and peak scratch space), plus the
host's account of its sparse factors.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.qp_batch import make_batch
from experiments.qp_generators import control_qp
from osop_jax.linalg.solvers import FACTORS


def _measure(solve: Callable[[Any], Any], data: Any) -> harness.Row:
    program = jax.jit(solve).lower(data).compile()
    plan = program.memory_analysis()
    planned = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes

    def from_scratch() -> Any:
        FACTORS.clear()
        return program(data)

    timing = harness.timed(from_scratch, repeats=3)
    iterations = float(np.mean(timing.result.iterations))
    return {
        "solved": bool(timing.result.success.all()),
        "iterations": iterations,
        "seconds": timing.warm / iterations,
        "megabytes": (planned + FACTORS.bytes) / 1e6,
    }


def _sparse(horizon: int) -> harness.Row:
    """A longer horizon adds no fill for each step."""
    problem = control_qp(10, horizon, 0.5)
    data = problem._replace(Q=osop.sparse(problem.Q), A=osop.sparse(problem.A))._asdict()
    size = {"size": f"{problem.Q.nnz + problem.A.nnz:,} non-zeros"}
    return size | _measure(lambda data: osop.solve_qp(**data), data)


def _batch(size: int) -> harness.Row:
    solve = jax.vmap(lambda member: osop.solve_qp(*member[:3], u=member.u))
    return {"size": f"{size:,} problems"} | _measure(solve, make_batch(size))


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    store = common.start("qp_scaling", common.parser(__doc__).parse_args(argv))
    rows = []
    for kind, measure, base in (("sparse", _sparse, 500), ("batch", _batch, 512)):
        small, large = (
            store.run(functools.partial(measure, factor * base), kind=kind, factor=factor)
            for factor in (1, 10)
        )
        growth = {f"{key}_growth": large[key] / small[key] for key in ("seconds", "megabytes")}
        rows += [small, large | growth]
    table = common.table(
        rows,
        size="Size",
        solved="Solved",
        iterations="Iterations",
        seconds="Seconds an iteration",
        seconds_growth="Growth",
        megabytes="Memory (MB)",
        megabytes_growth="Growth",
    )
    common.report(store, table)


if __name__ == "__main__":
    main()
