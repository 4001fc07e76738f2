"""The time of the first `solve_qp` call in a new process, tracing and compiling included."""

import functools
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

import jax

import osop_jax as osop
from experiments.bench import common, harness
from experiments.qp_generators import portfolio_qp, random_qp

_CASES = {
    "dense, 30 variables": lambda: random_qp(30, 2, 1.0).dense(),
    "dense, 300 variables": lambda: random_qp(300, 2, 1.0).dense(),
    "sparse, 1,100 variables": lambda: portfolio_qp(1000, 0.1, 0.05),
}


def _first_call(case: str, jit: bool) -> harness.Row:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem = _CASES[case]()._asdict()
    if case.startswith("sparse"):
        problem |= {name: osop.sparse(problem[name]) for name in ("Q", "A")}
    solve = jax.jit(osop.solve_qp) if jit else osop.solve_qp
    timing = harness.timed(lambda: solve(**problem), repeats=3)
    return {"first": timing.first, "warm": timing.warm, "solved": bool(timing.result.success)}


def _in_new_process(case: str, jit: bool) -> harness.Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_first_call, case, jit).result()


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    store = common.start("qp_first_call", common.parser(__doc__).parse_args(argv))
    rows = [
        store.run(functools.partial(_in_new_process, case, call == "jit"), problem=case, call=call)
        for case in _CASES
        for call in ("eager", "jit")
    ]
    headings = {"problem": "Problem", "call": "Call", "solved": "Solved"}
    table = common.table(rows, **headings, first="First call (s)", warm="Later calls (s)")
    common.report(store, table)


if __name__ == "__main__":
    main()
