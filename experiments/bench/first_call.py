"""First calls beside qpax's, each in a new process: six solves, and two training steps."""

import collections
import functools
import multiprocessing
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import osop_jax as osop
from experiments.bench import common, harness
from experiments.bench.harness import Row
from experiments.qp_generators import portfolio_qp, random_qp
from osop_jax.backend.compile import enable_compilation_cache

Call = Callable[[], Any]

_PEER = "qpax"
_PHASES = {
    "/jax/core/compile/jaxpr_trace_duration": "tracing",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lowering",
    "/jax/core/compile/backend_compile_duration": "xla",
}


def _qpax() -> Call:
    import qpax

    qp = random_qp(30, 2, 1.0).dense()
    no_equalities = np.zeros((0, 30)), np.zeros(0)
    return lambda: jax.jit(qpax.solve_qp)(qp.Q, qp.q, *no_equalities, qp.A, qp.u)


def _regression_data() -> tuple[np.ndarray, np.ndarray, float]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 40))
    b = A[:, :5].sum(axis=1) + rng.normal(size=300)
    return A, b, 0.1 * np.abs(A.T @ b).max()


def _lasso() -> Call:
    return functools.partial(osop.solve_lasso, *_regression_data())


def _logistic() -> Call:
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((3000, 2000), density=0.01, format="csr", rng=rng)
    labels = np.where(A @ rng.normal(size=2000) > 0, 1.0, -1.0)
    tau = 0.05 * np.abs(A.T @ labels).max() / labels.size
    return lambda: osop.solve_logistic(A, labels, tau)


def _callable() -> Call:
    A, b, tau = _regression_data()

    def loss(x: jax.Array) -> jax.Array:
        return jnp.sum((A @ x - b) ** 2) / 2

    return lambda: osop.solve(loss, osop.functions.l1(tau), np.zeros(40))


def _dense_qp() -> Call:
    qp = random_qp(30, 2, 1.0).dense()
    return lambda: osop.solve_qp(qp.Q, qp.q, qp.A, qp.l, qp.u)


def _sparse_qp() -> Call:
    return functools.partial(osop.solve_qp, **portfolio_qp(1000, 0.1, 0.05)._asdict())


def _gradient() -> Call:
    qp = random_qp(30, 2, 1.0).dense()

    def loss(q: jax.Array) -> jax.Array:
        return jnp.sum(osop.solve_qp(qp.Q, q, qp.A, qp.l, qp.u).x ** 2)

    return lambda: jax.jit(jax.grad(loss))(qp.q)


def _layer(by_peer: bool) -> Callable[..., jax.Array]:
    """`x` for `Ax = b` and `lb ≤ x ≤ ub`, given `Q`, `q`, `A`, `b` and the known bounds."""

    def ours(Q: Any, q: Any, A: Any, b: Any, lb: np.ndarray, ub: np.ndarray) -> jax.Array:
        return osop.solve_qp(Q, q, A, b, b, lb=lb, ub=ub).x

    def peer(Q: Any, q: Any, A: Any, b: Any, lb: np.ndarray, ub: np.ndarray) -> jax.Array:
        G, h = np.vstack([np.eye(lb.size), -np.eye(lb.size)]), np.r_[ub, -lb]
        return qpax.solve_qp_primal(Q, q, A, b, G[np.isfinite(h)], h[np.isfinite(h)])

    if not by_peer:
        return ours
    import qpax

    return peer


def _sudoku(by_peer: bool) -> Call:
    """The gradient in the rules of a layer for 4 × 4 Sudoku, over a batch of 128."""
    layer = _layer(by_peer)
    rng = np.random.default_rng(0)
    hints, targets = 1.0 * (rng.random((2, 128, 64)) < [[[0.1]], [[0.25]]])

    def loss(A: jax.Array, log_z: jax.Array) -> jax.Array:
        rest = A, A @ jnp.exp(log_z), np.zeros(64), np.full(64, np.inf)
        x = jax.vmap(lambda p: layer(0.1 * np.eye(64), -p, *rest))(hints)
        return jnp.mean((x - targets) ** 2)

    return lambda: jax.jit(jax.value_and_grad(loss, (0, 1)))(rng.random((40, 64)), np.zeros(64))


def _control(by_peer: bool, horizon: int = 10) -> Call:
    """The gradient in a controller's weights, through 20 steps of 64 carts and poles."""
    layer = _layer(by_peer)
    rates = np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
    A, B = np.eye(4) + 0.05 * rates, 0.05 * np.array([0, 1, 0, -2])
    on_states = np.eye(4 * horizon) - np.kron(np.eye(horizon, k=-1), A)
    dynamics = np.hstack([on_states, -np.kron(np.eye(horizon), B[:, None])])
    limit = np.r_[np.tile([np.inf, 1, np.inf, np.inf], horizon), np.full(horizon, 10)]
    starts = np.random.default_rng(0).uniform(-0.1, 0.1, (64, 4))

    def loss(weights: jax.Array) -> jax.Array:
        Q = jnp.diag(jnp.concatenate([jnp.tile(weights, horizon), jnp.full(horizon, 0.01)]))

        def step(state: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            b = jnp.pad(A @ state, (0, 4 * horizon - 4))
            force = layer(Q, np.zeros(limit.size), dynamics, b, -limit, limit)[4 * horizon]
            return A @ state + B * force, state @ state

        return jax.vmap(lambda start: jax.lax.scan(step, start, length=20)[1])(starts).mean()

    return lambda: jax.jit(jax.value_and_grad(loss))(np.array([10.0, 1, 100, 1]))


_STEPS = {
    "sudoku": ("A Sudoku layer's training step", _sudoku),
    "control": ("The gradient of a control loop", _control),
}
_CASES = {
    _PEER: ("qpax under jit, 30 variables", _qpax),
    "lasso": ("Lasso, 300 × 40", _lasso),
    "logistic": ("Sparse logistic, 3,000 × 2,000", _logistic),
    "callable": ("`solve` with a callable", _callable),
    "dense_qp": ("Dense QP, 30 variables", _dense_qp),
    "sparse_qp": ("Sparse QP, 1,100 variables", _sparse_qp),
    "gradient": ("`jit(grad)` of the dense QP", _gradient),
}


def _by_phase(spans: list[tuple[float, float, str]]) -> Row:
    """The seconds in each phase. Spans nest, and the outermost one counts."""
    seconds: Row = collections.defaultdict(float)
    covered = 0.0
    for start, end, phase in sorted(spans):
        if start >= covered:
            seconds[phase] += end - start
            covered = end
    return seconds


def _measure(case: str, cache: str | None, cpu_time: bool) -> Row:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if cache is not None:
        enable_compilation_cache(cache)
    name, _, solver = case.partition(" by ")
    call = _STEPS[name][1](solver == _PEER) if name in _STEPS else _CASES[case][1]()
    spans = []

    def record(event: str, start: float, end: float, **_: Any) -> None:
        if event in _PHASES:
            spans.append((start, end, _PHASES[event]))

    jax.monitoring.register_event_time_span_listener(record)
    clock = time.process_time if cpu_time else time.perf_counter
    started = clock()
    jax.block_until_ready(call())
    return {"seconds": clock() - started, **_by_phase(spans)}


def _in_new_process(*arguments: Any) -> Row:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, *arguments).result()


def _first_call(case: str, cached: bool, cpu_time: bool, repeats: int) -> Row:
    """The quickest of some first calls."""
    with tempfile.TemporaryDirectory() as folder:
        if cached:
            _in_new_process(case, folder, cpu_time)
        runs = [_in_new_process(case, folder if cached else None, cpu_time) for _ in range(repeats)]
    return min(runs, key=lambda run: run["seconds"])


def _table(rows: list[Row], peer: Row) -> str:
    rows = [
        row | {"title": _CASES[row["case"]][0], "ratio": row["seconds"] / peer["seconds"]}
        for row in rows
    ]
    mean = harness.geometric_mean(row["ratio"] for row in rows if row["case"] != _PEER)
    return common.table(
        [*rows, {"title": "Geometric mean of ours", "ratio": mean}],
        title="First call",
        seconds="Seconds",
        ratio="Over qpax's, cold",
        tracing="Tracing",
        lowering="Lowering",
        xla="XLA",
    )


def _table_of_steps(run: Callable[[str], Row], names: Sequence[str]) -> str:
    """They also run for a while, so only their compiling counts."""
    rows = []
    for name in names:
        runs = run(name), run(f"{name} by {_PEER}")
        ours, peer = (sum(row[phase] for phase in _PHASES.values()) for row in runs)
        rows.append([_STEPS[name][0], ours, peer, ours / peer])
    return harness.markdown_table(["Compiling", "Seconds", "qpax's", "Over qpax's"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    ours = [case for case in _CASES if case != _PEER]
    parser.add_argument("--cases", nargs="*", choices=ours, default=ours, help="only these calls")
    parser.add_argument("--steps", nargs="*", choices=list(_STEPS), default=[], help="these too")
    parser.add_argument("--cold", action="store_true", help="leave out the persistent cache")
    parser.add_argument("--repeats", type=int, default=3, help="processes for each figure")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="count the processor's seconds, for a busy machine; the phases stay on the clock",
    )
    options = parser.parse_args(argv)
    store = common.start("first_call", options)

    def run(case: str, cached: bool) -> Row:
        key = {"case": case, "cached": cached, "cpu_time": options.cpu_time}
        return store.run(functools.partial(_first_call, **key, repeats=options.repeats), **key)

    cold = [run(case, cached=False) for case in (_PEER, *options.cases)]
    parts = ["Cold:", _table(cold, cold[0])]
    if not options.cold:
        cached = [run(case, cached=True) for case in options.cases]
        parts += ["From the persistent cache:", _table(cached, cold[0])]
    if options.steps:
        parts.append(_table_of_steps(functools.partial(run, cached=False), options.steps))
    common.report(store, *parts, peers=[_PEER])


if __name__ == "__main__":
    main()
