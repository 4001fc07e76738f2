"""What is compiled once: for CVXPY models, for runs of the command, and for a Flax model."""

import functools
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.harness import Row
from osop_jax.interop import padding
from osop_jax.interop.cvxpy import OSOP, Layer
from osop_jax.interop.host import solve_in_float64

_LATER_SIZES = 1.05, 0.95, 1.1, 0.9  # Over the first model's.


def portfolio(n: int, rng: np.random.Generator) -> cp.Problem:
    """A QP with a dense block."""
    w, factors = cp.Variable(n), rng.normal(size=(n // 5, n))
    gain = rng.uniform(size=n) @ w - cp.sum_squares(factors @ w) - cp.sum_squares(w)
    return cp.Problem(cp.Maximize(gain), [cp.sum(w) == 1, w >= 0])


def trend(n: int, rng: np.random.Generator) -> cp.Problem:
    """A sparse LP."""
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.norm1(x - rng.normal(size=n).cumsum()) + 3 * cp.tv(x)))


def facility(n: int, rng: np.random.Generator) -> cp.Problem:
    """Second-order cones."""
    x = cp.Variable((2, 1))
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(rng.normal(size=(2, n)) - x, 2, axis=0))))


def logistic(n: int, rng: np.random.Generator) -> cp.Problem:
    """Exponential cones."""
    w = cp.Variable(n // 10)
    margins = rng.normal(size=(n, w.size)) @ w
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(margins)) + cp.norm1(w)))


_MODELS = {portfolio: 100, trend: 700, facility: 50, logistic: 100}


def _counted(work: Callable[[], Any]) -> tuple[Any, float, int]:
    """The result, the seconds, and the programs that XLA compiled."""
    events = []

    def listen(event: str, *_: Any, **__: Any) -> None:
        events.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    seconds = time.perf_counter() - start
    jax.monitoring.unregister_event_duration_listener(listen)
    return result, seconds, sum(events)


def _models(make: Callable[..., cp.Problem]) -> Row:
    runs = []
    for seed, factor in enumerate((1, *_LATER_SIZES)):
        problem = make(round(factor * _MODELS[make]), np.random.default_rng(seed))
        value, seconds, programs = _counted(functools.partial(problem.solve, solver=OSOP()))
        runs.append((seconds, programs > 0, abs(value / problem.solve(cp.CLARABEL) - 1)))
    seconds, compiled, errors = np.transpose(runs)
    reused = f"{np.sum(compiled[1:] == 0)} of {len(_LATER_SIZES)}"
    later = np.median(seconds[1:])
    return {"first": seconds[0], "later": later, "reused": reused, "error": errors.max()}


def _large(n: int) -> Row:
    """The nearest rising sequence, as it is and padded."""
    y = np.linspace(0, 100, n) + np.random.default_rng(0).normal(size=n)
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    data = sparse.eye_array(n), -y, rises, np.zeros(n - 1), np.full(n - 1, np.inf)
    plain, padded = (
        harness.timed(functools.partial(solve_in_float64, solvers.solve_qp, *data), repeats=3)
        for solvers in (osop, padding)
    )
    error = np.abs(padded.result.x - isotonic_regression(y).x).max()
    return {"first": plain.warm, "later": padded.warm, "error": error}


def _command() -> Row:
    """Two runs, each in a new process, on chains of covering constraints of similar lengths."""
    seconds, errors = [], []
    with tempfile.TemporaryDirectory() as folder:
        settings = {k: v for k, v in os.environ.items() if "CACHE" not in k}
        for n in 301, 401:
            rows = "".join(f" G r{i}\n" for i in range(n + 1))
            columns = "".join(f" x{i} c 1 r{i} 1\n x{i} r{i + 1} 1\n" for i in range(n))
            sides = "".join(f" b r{i} 1\n" for i in range(1, n))
            path = Path(folder, "chain.mps")
            path.write_text(f"ROWS\n N c\n{rows}COLUMNS\n{columns}RHS\n{sides}ENDATA\n")
            words = [sys.executable, "-m", "osop_jax", "solve", str(path), "--json", "--quiet"]
            output = subprocess.check_output(words, env=settings | {"XDG_CACHE_HOME": folder})
            summary = json.loads(output)
            seconds.append(summary["seconds"])
            errors.append(abs(summary["value"] / (n // 2) - 1))
    return {"first": seconds[0], "later": seconds[1], "error": max(errors)}


def _training(is_jitted: bool) -> Row:
    """A linen model that projects on the simplex: its `init`, and its first step."""
    from flax import linen

    x, c = cp.Variable(10), cp.Parameter(10)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - c)), [cp.sum(x) == 1, x >= 0])
    model = linen.Sequential([linen.Dense(10), jax.vmap(Layer(problem, [c], [x]))])
    features = jnp.asarray(np.random.default_rng(0).normal(size=(32, 5)))
    init = jax.jit(model.init) if is_jitted else model.init
    weights, first, _ = _counted(lambda: init(jax.random.key(0), features))

    def loss(weights: Any) -> tuple[jax.Array, jax.Array]:
        (shares,) = model.apply(weights, features)
        return jnp.sum(shares**2), shares

    (_, shares), later, _ = _counted(lambda: jax.jit(jax.grad(loss, has_aux=True))(weights))
    return {"first": first, "later": later, "error": float(np.abs(shares.sum(axis=1) - 1).max())}


_CASES: dict[str, tuple[str, Callable[[], Row]]] = {
    **{
        make.__name__: (
            f"CVXPY, {make.__name__}: a model; others",
            functools.partial(_models, make),
        )
        for make in _MODELS
    },
    "large": ("A warm QP of 100,000 variables; padded", functools.partial(_large, 100_000)),
    "command": ("`osop solve`: a file; another, in a new process", _command),
    "init": ("Flax: a bare `init`; the first step", functools.partial(_training, False)),
    "jitted": ("Flax: a jitted `init`; the first step", functools.partial(_training, True)),
}


def _measure(case: str) -> Row:
    jax.config.update("jax_enable_compilation_cache", False)
    return _CASES[case][1]()


def _in_new_process(case: str) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, case).result()


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", choices=_CASES, default=list(_CASES))
    options = parser.parse_args(argv)
    store = common.start("reuse", options)
    rows = [
        store.run(functools.partial(_in_new_process, case), case=case) | {"title": _CASES[case][0]}
        for case in options.cases
    ]
    table = common.table(
        rows,
        title="First; then",
        first="First (s)",
        later="Then (s)",
        reused="Compiled nothing",
        error="Error",
    )
    common.report(store, table, peers=["cvxpy", "clarabel"])


if __name__ == "__main__":
    main()
