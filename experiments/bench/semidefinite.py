"""Sparse PSD blocks beside Clarabel's decomposition, and Hermitian ones beside their real form.

Every time includes the analysis of the pattern and the ordering of each factor, but no compiling.
"""

import functools
import multiprocessing
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import sparse

import osop_jax as osop
from experiments import semidefinite_programs as programs
from experiments.bench import common, harness
from experiments.bench.conic import DATA
from experiments.bench.conic_checks import ACCURACY, kkt_residual
from osop_jax.cones.psd import row_of
from osop_jax.cones.real_form import embedding
from osop_jax.programs.chordal.analysis import decompositions

Program = dict[str, Any]

LIMIT = 8.0
SDPLIB = "mcp100", "mcp124-1", "mcp124-3", "mcp124-4", "mcp250-1"
GENERATED = {
    "max-cut 500": lambda: programs.max_cut(500, 625),  # The size of SDPLIB's mcp500-1.
    "arrow 1,000": lambda: programs.arrow(1000),
}
HERMITIAN = {
    "phase cut 100": lambda: programs.max_cut(100, 2000, phases=True),
    "eigenvalue 100": lambda: programs.largest_eigenvalue(100, 20),
}
# Clarabel's default way to merge cliques, and its quicker one where there are very many.
MERGES = "clique_graph", "parent_child"


def _ours(program: Program) -> harness.Row:
    def solve() -> osop.ConicSolution:
        osop.linalg.solvers.clear_factor_cache()
        decompositions.cache_clear()
        return osop.solve_conic(**program, tol=ACCURACY)

    jax.clear_caches()
    timing = harness.timed(solve, repeats=3, budget=1)
    x, s, y = jax.device_get((timing.result.x, timing.result.s, timing.result.y))
    if orders := program["cones"].complex_psd:  # The check knows only real blocks.
        program, s, y = programs.real_form(program), embedding(*orders) @ s, embedding(*orders) @ y
    residual = kkt_residual(**program, x=x, s=s, y=y)
    seconds = timing.warm if residual <= ACCURACY else None
    return {"seconds": seconds, "compile": timing.compile, "residual": residual}


def _clarabel(program: Program, merge: str) -> harness.Row:
    """The first of two tolerances whose answer passes the check."""
    import clarabel

    (order,) = program["cones"].psd
    rows = row_of(*np.tril_indices(order), order)  # It holds the upper triangle by columns.
    back = np.argsort(rows)
    Q = sparse.csc_matrix((program["q"].size,) * 2)
    data = (
        Q,
        program["q"],
        sparse.csc_matrix(sparse.csr_array(program["A"])[rows]),
        program["b"][rows],
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.chordal_decomposition_merge_method = merge
    for tol in ACCURACY, 1e-8:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < 0.5:
            start = time.perf_counter()
            found = clarabel.DefaultSolver(
                *data, [clarabel.PSDTriangleConeT(order)], settings
            ).solve()
            seconds.append(time.perf_counter() - start)
        s, y = (np.array(v)[back] for v in (found.s, found.z))
        # Its completed multiplier is semidefinite only to its tolerance.
        if kkt_residual(**program, x=found.x, s=s, y=y, slack=ACCURACY) <= ACCURACY:
            return {"seconds": min(seconds)}
    return {"seconds": None, "why": "Inaccurate"}


def _apart(program: Program, merge: str) -> harness.Row:
    """Clarabel's set-up cannot be interrupted, so it runs in a process of its own."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(_is_ready)
        try:
            return pool.apply_async(_clarabel, (program, merge)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return {"seconds": None, "why": f"Over {LIMIT:.0f}"}


def _is_ready() -> bool:
    """Calling this in another process waits for its imports."""
    return True


def _measured(store: harness.Store, measure: Callable[[], harness.Row], **key: str) -> harness.Row:
    if not store.select(**key):
        store.run(measure, **key)
    return store.select(**key)[0]


def _sparse_line(store: harness.Store, name: str, program: Program) -> list[Any]:
    ours = _measured(store, lambda: _ours(program), problem=name, solver=common.OURS)
    peers = [
        _measured(store, functools.partial(_apart, program, merge), problem=name, solver=merge)
        for merge in MERGES
    ]
    times = [row.get("why", row["seconds"]) for row in peers]
    return [name, ours["seconds"], *times, ours["residual"], ours["compile"]]


def _hermitian_line(store: harness.Store, name: str, program: Program) -> list[Any]:
    forms = {"complex": program, "real": programs.real_form(program)}
    own, real = (
        _measured(store, functools.partial(_ours, data), problem=name, solver=form)["seconds"]
        for form, data in forms.items()
    )
    return [name, own, real, real / own if own and real else None]


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the folder of SDPLIB files")
    parser.add_argument("--only", nargs="+", choices=[*SDPLIB, *GENERATED, *HERMITIAN])
    options = parser.parse_args(argv)
    store = common.start("semidefinite", options)
    files = {name: options.data / f"{name}.dat-s.gz" for name in SDPLIB}
    public = {
        name: lambda path=path: osop.io.read(path).arguments
        for name, path in files.items()
        if path.exists()
    }

    def lines(line: Callable[..., list[Any]], makers: dict[str, Any]) -> list[list[Any]]:
        names = [name for name in makers if not options.only or name in options.only]
        return [line(store, name, makers[name]()) for name in names]

    peers = "Clarabel", "Clarabel, `parent_child`"
    header = ["Seconds", common.OURS, *peers, "Our KKT residual", "Our compile (s)"]
    common.report(
        store,
        harness.markdown_table(header, lines(_sparse_line, public | GENERATED)),
        harness.markdown_table(
            ["Seconds", "Hermitian", "Real form", "Ratio"], lines(_hermitian_line, HERMITIAN)
        ),
        peers=["clarabel"],
    )


if __name__ == "__main__":
    main()
