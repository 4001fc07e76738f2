"""Warm times on the accelerator, at equal accuracy checked outside the solvers.

Ours runs at its default tolerance, and at a tighter one only if that is not accurate enough. A peer
runs at the loosest setting that is. Data lies on the device before any clock starts.
"""

import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCSR

import osop_jax as osop
from experiments import program_generators
from experiments.bench import harness, qp_batch
from experiments.bench.common import OURS
from experiments.bench.harness import Row
from experiments.bench.large_checks import kkt_error
from experiments.bench.qp_checks import kkt_residual
from experiments.datasets import LOSSES, Dataset
from experiments.gpu.runner import Case, Quiet, failure, is_rehearsal, on_the_cpu
from experiments.picture_problems import Restoration, restoration

_ACCURACY = {"float32": 1e-4, "float64": 1e-6}
_OUR_TOLERANCES = (None, 1e-5, 1e-6, 1e-7)
_PEER_TOLERANCES = tuple(10 ** (-k / 2) for k in range(-2, 19))
_GIVE_UP_SECONDS = 3.0  # A setting that fails after so long has no tighter one tried.
_JUDGED_MEMBERS = 256  # Of a batch, since the outside check is a loop in NumPy.
_MOST_PEER_ITERATIONS = 4096
_SIZES = (64, 256, 1024)  # Variables, or a picture's side, at which a front door meets the CPU.


class Entrant(NamedTuple):
    """`solve(setting)`, with its settings from the cheapest to the most accurate.

    Attributes:
        instead: What is timed at the setting that `solve` needs, if not `solve` itself.
    """

    solve: Callable[[Any], Any]
    settings: Sequence[Any]
    instead: Callable[[Any], Any] | None = None


def _race(
    entrants: dict[str, Entrant], error: Callable[[Any], float], accuracy: float, quiet: Quiet
) -> Iterator[Row]:
    """A row for each entrant. Ours comes first."""
    tuned = {name: _tune(entrant, error, accuracy) for name, entrant in entrants.items()}
    ours = math.nan
    with quiet():
        for name, row in tuned.items():
            if "setting" in row:
                solve = functools.partial(
                    entrants[name].instead or entrants[name].solve, row["setting"]
                )
                row["seconds"] = harness.timed(solve, repeats=20, budget=0.5).warm
                ours = row["seconds"] if name == OURS else ours
                row["over_ours"] = row["seconds"] / ours
            is_fault = name.startswith(OURS) and row["verdict"] != "accurate"
            yield row | {"solver": name, "is_fault": is_fault}


def _tune(entrant: Entrant, error: Callable[[Any], float], accuracy: float) -> Row:
    """Compile, and find the cheapest setting that is accurate enough, or else the best one."""
    tried: list[Row] = []
    try:
        for setting in entrant.settings:
            start = time.perf_counter()
            result = jax.device_get(entrant.solve(setting))
            seconds = time.perf_counter() - start
            found = float(np.nan_to_num(error(result), nan=np.inf, posinf=np.inf))
            tried.append({"setting": setting, "error": found})
            if found <= accuracy or (len(tried) > 1 and seconds > _GIVE_UP_SECONDS):
                break
        best = min(tried, key=lambda row: row["error"])
        if entrant.instead is not None:
            jax.block_until_ready(entrant.instead(best["setting"]))
    except Exception as problem:  # Such as a peer that is not installed.
        return {"verdict": failure(problem)}
    verdict = "accurate" if best["error"] <= accuracy else "not accurate"
    return best | {"verdict": verdict}


def _on_both(solve: Callable[..., Any], *data: Any) -> dict[str, Entrant]:
    """Our eager `solve(*data, tol)` on the accelerator, and on the CPU."""
    here = jax.device_put(data)
    there = jax.device_put(data, jax.devices("cpu")[0])
    return {
        OURS: Entrant(functools.partial(solve, *here), _OUR_TOLERANCES),
        f"{OURS}, CPU": Entrant(on_the_cpu()(functools.partial(solve, *there)), _OUR_TOLERANCES),
    }


def _qp_batch(shared: bool, precision: str, quiet: Quiet) -> Iterator[Row]:
    jax.config.update("jax_enable_x64", precision == "float64")
    batch = qp_batch.make_batch(64 if is_rehearsal() else 16_384)
    if shared:  # The origin is then feasible.
        Q, A = (np.broadcast_to(M[0], M.shape) for M in (batch.Q, batch.A))
        batch = batch._replace(Q=Q, A=A, u=np.abs(batch.u))
    batch = jax.tree.map(lambda v: v.astype(precision), batch)
    judged = jax.tree.map(lambda v: v[:_JUDGED_MEMBERS].astype(float), batch).members()
    data = jax.device_put(batch._replace(Q=batch.Q[0], A=batch.A[0]) if shared else batch)
    axes = qp_batch.Batch(None, 0, None, 0) if shared else 0

    def error(found: tuple[Any, ...]) -> float:
        points = zip(judged, *found[:2], strict=False)
        return max(kkt_residual(qp, x, y, np.zeros(x.size)) for qp, x, y in points)

    def with_gradient(entrant: Entrant, primal: Callable[[Any, Any], Any]) -> Entrant:
        def loss(data: qp_batch.Batch, tol: Any) -> Any:
            return (jax.vmap(primal, (axes, None))(data, tol) ** 2).sum()

        return entrant._replace(instead=functools.partial(jax.jit(jax.value_and_grad(loss)), data))

    def mapped(solve: Callable[[Any, Any], Any], settings: Sequence[Any]) -> Entrant:
        return Entrant(functools.partial(jax.jit(jax.vmap(solve, (axes, None))), data), settings)

    ours = mapped(qp_batch.by_us, _OUR_TOLERANCES)
    theirs = mapped(qp_batch.by_qpax, _PEER_TOLERANCES)
    yield from _race({OURS: ours, "qpax": theirs}, error, _ACCURACY[precision], quiet)
    ours = with_gradient(ours, lambda member, tol: qp_batch.by_us(member, tol)[0])
    theirs = with_gradient(theirs, _qpax_primal)
    for row in _race({OURS: ours, "qpax": theirs}, error, _ACCURACY[precision], quiet):
        yield row | {"solver": f"{row['solver']}, with the gradient"}


def _qpax_primal(member: qp_batch.Batch, tol: Any) -> Any:
    import qpax

    no_equalities = jnp.zeros((0, member.q.size)), jnp.zeros(0)
    return qpax.solve_qp_primal(*member[:2], *no_equalities, *member[2:], solver_tol=tol)


def _dataset(rows: int, columns: int, row_entries: int | None = None, seed: int = 0) -> Dataset:
    """Labels from one feature in a hundred, and noise. Dense neighbours are correlated."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, row_entries or columns), np.float32)
    if row_entries is None:
        A[:, 1:] += 0.5 * A[:, :-1]
    else:
        band = columns // row_entries  # One entry of a row lies in each band of columns.
        places = band * np.arange(row_entries) + rng.integers(band, size=A.shape, dtype=np.int32)
        starts = np.arange(0, A.size + 1, row_entries, np.int32)
        A = scipy.sparse.csr_array((A.ravel(), places.ravel(), starts), (rows, columns))
    planted = np.zeros(columns, np.float32)
    chosen = rng.choice(columns, max(columns // 100, 5), replace=False)
    planted[chosen] = rng.standard_normal(chosen.size)
    signal = A @ planted
    noise = 0.3 * signal.std() * rng.standard_normal(rows)
    return Dataset("generated", A, np.where(signal + noise > 0, 1, -1).astype(np.float32), 2)


def _by_us(loss: str) -> Callable[..., Any]:
    solve = osop.solve_lasso if loss == "lasso" else osop.solve_logistic
    return lambda A, y, tau, tol: solve(A, y, tau, tol=tol).x


def _by_fista(loss: str) -> Callable[..., Any]:
    """JAXopt's FISTA at the step `1/L`. Finding `L` is left out of its time."""

    def misfit(x: Any, A: Any, y: Any) -> Any:
        z = A @ x
        return jnp.sum((z - y) ** 2) / 2 if loss == "lasso" else jax.nn.softplus(-y * z).mean()

    def solve(A: Any, y: Any, tau: Any, norm: Any, tol: Any) -> Any:
        import jaxopt

        step = 1 / norm**2 if loss == "lasso" else 4 * y.size / norm**2
        fista = jaxopt.ProximalGradient(
            misfit,
            jaxopt.prox.prox_lasso,
            stepsize=lambda _: step,
            maxiter=_MOST_PEER_ITERATIONS,
            tol=tol * tau,
        )
        with jax.default_matmul_precision("highest"):
            return fista.run(jnp.zeros(A.shape[1]), tau, A, y).params

    return solve


@jax.jit
def _norm(A: Any) -> Any:
    """The largest singular value by power iteration, with a margin for what that leaves."""

    def again(_: Any, v: Any) -> Any:
        return jax.grad(lambda v: jnp.sum((A @ v) ** 2) / 2)(v / jnp.linalg.norm(v))

    return 1.02 * jnp.linalg.norm(lax.fori_loop(0, 50, again, jnp.ones(A.shape[1]))) ** 0.5


def _excess(data: Dataset, loss: str, tau: float, best: Any) -> Callable[[Any], float]:
    """The relative excess of the objective over a bound that duality proves, from `best`."""
    bound = data.lower_bound(loss, tau, best)
    return lambda x: data.objective(loss, tau, x) / bound - 1


def _regression(loss: str, storage: str, quiet: Quiet) -> Iterator[Row]:
    shapes = {"dense": (100_000, 5_000), "sparse": (500_000, 100_000, 100)}
    small = {"dense": (2_000, 500), "sparse": (5_000, 2_000, 20)}
    data = _dataset(*(small if is_rehearsal() else shapes)[storage])
    tau = np.float32(0.05 * data.tau_max(loss))
    is_sparse = storage == "sparse"
    entrants = _on_both(_by_us(loss), osop.sparse(data.A) if is_sparse else data.A, data.y, tau)
    A = BCSR.from_scipy_sparse(data.A) if is_sparse else jax.device_put(data.A)
    fista = functools.partial(jax.jit(_by_fista(loss)), A, jnp.asarray(data.y), tau, _norm(A))
    entrants["JAXopt"] = Entrant(fista, _PEER_TOLERANCES)
    error = _excess(data, loss, tau, entrants[OURS].solve(None))
    yield from _race(entrants, error, _ACCURACY["float32"], quiet)


def _lasso_batch(quiet: Quiet) -> Iterator[Row]:
    members = [_dataset(50, 100, seed=seed) for seed in range(64 if is_rehearsal() else 4096)]
    taus = np.array([0.1 * member.tau_max("lasso") for member in members], np.float32)
    A, y = jnp.array([m.A for m in members]), jnp.array([m.y for m in members])
    ours = functools.partial(jax.jit(jax.vmap(_by_us("lasso"), (0, 0, 0, None))), A, y, taus)
    fista = jax.jit(jax.vmap(_by_fista("lasso"), (0, 0, 0, 0, None)))
    theirs = functools.partial(fista, A, y, taus, jax.vmap(_norm)(A))
    judged = zip(members[:_JUDGED_MEMBERS], taus, np.asarray(ours(None)), strict=False)
    errors = [_excess(member, "lasso", tau, best) for member, tau, best in judged]

    def error(xs: Any) -> float:
        return max(excess(x) for excess, x in zip(errors, xs, strict=False))

    entrants = {OURS: Entrant(ours, _OUR_TOLERANCES), "JAXopt": Entrant(theirs, _PEER_TOLERANCES)}
    yield from _race(entrants, error, _ACCURACY["float32"], quiet)


def _denoise(weight: float, b: Any, tol: Any, **options: Any) -> osop.Solution:
    misfit = osop.functions.shifted(osop.functions.squared_l2(), b)
    variation = osop.functions.group_l2(weight, axis=0), osop.operators.gradient(b.shape)
    return osop.solve(None, misfit, b, terms=[variation], tol=tol, **options)


@jax.jit
def _chambolle_pock(weight: Any, b: Any, tau: Any, iterations: Any) -> Any:
    """Denoising at fixed steps, with `στ‖∇‖² = 1`. It runs 16 steps between waits for the host."""

    def gradient(x: Any) -> Any:
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, append=x[:, -1:])])

    def step(_: Any, point: tuple[Any, Any]) -> tuple[Any, Any]:
        x, y = point
        (pull,) = jax.linear_transpose(gradient, b)(y)
        new = (x - tau * pull + tau * b) / (1 + tau)
        y = y + gradient(2 * new - x) / (8 * tau)
        return new, y / jnp.maximum(1, jnp.hypot(*y) / weight)

    def block(_: Any, point: tuple[Any, Any]) -> tuple[Any, Any]:
        return lax.fori_loop(0, 16, step, point)

    return lax.fori_loop(0, iterations // 16, block, (b, jnp.zeros((2, *b.shape))))[0]


def _picture(side: int) -> tuple[Restoration, np.ndarray]:
    problem = restoration("light denoising", side)
    return problem, problem.b.astype(np.float32)


def _total_variation(quiet: Quiet) -> Iterator[Row]:
    problem, b = _picture(128 if is_rehearsal() else 4096)
    b = jax.device_put(b)
    denoise = functools.partial(_denoise, problem.weight, b)
    least = problem.objective(denoise(1e-6, max_iter=_MOST_PEER_ITERATIONS).x)

    def error(x: Any) -> float:
        return problem.objective(x) / least - 1

    fixed = functools.partial(_chambolle_pock, problem.weight, b)
    tau = min(2.0 ** np.arange(-8, 0), key=lambda tau: error(fixed(tau, 128)))
    counts = sorted({16 * round(1.25**k) for k in range(25)})
    entrants = {
        # Its tolerance bounds the residuals, which asks for far more than this objective does.
        OURS: Entrant(lambda tol: denoise(tol).x, (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5)),
        f"Chambolle-Pock, τ = {tau:g}": Entrant(functools.partial(fixed, tau), counts),
    }
    yield from _race(entrants, error, _ACCURACY["float32"], quiet)

    # An iteration must read x, b and two multipliers for each pixel, and write three of them.
    copy, planes = jax.jit(lambda v: v + 1), jnp.zeros((16, *b.shape))
    steps = functools.partial(denoise, 0.0, max_iter=500)
    jax.block_until_ready((copy(planes), steps()))
    with quiet():
        floor = 7 / 32 * harness.timed(lambda: copy(planes)).warm
        each = harness.timed(steps, repeats=3).warm / 500
    yield {"solver": f"{OURS}, one iteration", "seconds": each, "over_ours": 1.0}
    yield {"solver": "The bandwidth's floor", "seconds": floor, "over_ours": floor / each}


def _large_program(name: str, quiet: Quiet) -> Iterator[Row]:
    """PDHG with and without learning, to PDLP's relative KKT error."""
    jax.config.update("jax_enable_x64", True)
    program = program_generators.GENERATORS[name](3000 if is_rehearsal() else 10**7)
    on_device = program | {"A": osop.sparse(program["A"])}

    def solve(method: str, tol: Any) -> tuple[Any, Any]:
        solution = program_generators.solve(on_device, method=method, tol=tol, time_limit=60)
        return solution.x, solution.y

    methods = {OURS: "os_pdhg", "PDHG with no learning": "pdhg"}
    entrants = {k: Entrant(functools.partial(solve, v), (1e-4, 1e-5)) for k, v in methods.items()}
    yield from _race(entrants, lambda point: kkt_error(program, *point), 1e-4, quiet)


def _overtaking(solve: Callable[..., osop.Solution], data: Any, quiet: Quiet) -> Iterator[Row]:
    """Ours on both, where each need only report that it has solved the problem."""
    entrants = {name: e._replace(settings=[None]) for name, e in _on_both(solve, *data).items()}
    yield from _race(entrants, lambda solution: float(solution.status), 0, quiet)


def _front_door(door: str, size: int, quiet: Quiet) -> Iterator[Row]:
    if is_rehearsal() and size > _SIZES[0]:
        return iter(())
    fn = osop.functions
    if door == "terms":
        problem, b = _picture(size)
        return _overtaking(functools.partial(_denoise, problem.weight), [b], quiet)
    data = _dataset(4 * size, size)
    A, y = data.A, data.y
    tau, ones = 0.05 * data.tau_max("lasso"), np.ones(len(y), np.float32)
    balls = osop.Cones(second_order=[4] * size)
    solvers: dict[str, Callable[..., osop.Solution]] = {
        "lasso": lambda A, y, _: osop.solve_lasso(A, y, tau),
        "logistic": lambda A, y, _: osop.solve_logistic(A, y, tau / (2 * y.size)),
        "composite": lambda A, y, _: osop.solve(fn.least_squares(A, y), fn.l1(tau), 0 * A[0]),
        "admm": lambda A, y, _: osop.solve_admm(fn.squared_l2(), fn.l1(), A, b=y),
        "qp": lambda A, y, _: osop.solve_qp(jnp.eye(size), y[:size], A, u=ones),
        "conic": lambda A, y, _: osop.solve_conic(
            None, y[:size], A, np.tile(np.float32([2, 1, 0, 0]), size), balls
        ),
    }
    return _overtaking(solvers[door], [A, y], quiet)


TARGETS: dict[str, Case] = {
    **{
        f"qp/{matrices}-{precision}": functools.partial(_qp_batch, matrices == "shared", precision)
        for matrices in ("own", "shared")
        for precision in _ACCURACY
    },
    **{
        f"regression/{loss}-{storage}": functools.partial(_regression, loss, storage)
        for loss in LOSSES
        for storage in ("dense", "sparse")
    },
    "regression/lasso-batch": _lasso_batch,
    "picture/total-variation": _total_variation,
    "program/flow": functools.partial(_large_program, "multicommodity_flow"),
    "program/second-order": functools.partial(_large_program, "second_order"),
}
CROSSOVERS: dict[str, Case] = {
    f"crossover/{door}-{size}": functools.partial(_front_door, door, size)
    for size in _SIZES
    for door in ("lasso", "logistic", "composite", "terms", "admm", "qp", "conic")
}
