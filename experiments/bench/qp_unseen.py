"""Batches of small QPs from applications that no default was tuned on, beside a loop over DAQP."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from numpy.random import Generator

import osop_jax as osop
from experiments.bench import common, harness, qp_peers
from experiments.bench.qp_checks import ACCURACY, kkt_residual
from experiments.qp_generators import QP

_OWN, _SHARED = 512, 2048


def safety_filter(rng: Generator, size: int, n: int = 24, m: int = 56) -> list[QP]:
    """The command nearest to a wanted one, in the metric of an inertia, inside `m` half-spaces."""

    def member() -> QP:
        links = np.tril(rng.uniform(0.2, 1, (n, n)))
        inertia = links.T @ links / n + 0.5 * np.eye(n)
        normals = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.5)
        free = np.full(n, np.inf)
        q = -inertia @ rng.normal(size=n)
        return QP(inertia, q, normals, np.full(m, -np.inf), rng.exponential(size=m), -free, free)

    return [member() for _ in range(size)]


def allocation(rng: Generator, size: int, n: int = 24, tasks: int = 8) -> list[QP]:
    """Share a demand among saturating actuators, whose effect and spacing limits vary."""

    def member() -> QP:
        effect = rng.standard_normal((tasks, n))
        demand = 3 * rng.standard_normal(tasks)
        Q = effect.T @ effect + 0.1 * np.eye(n)
        spacing = np.diff(np.eye(n), axis=0) + 0.1 * rng.standard_normal((n - 1, n))
        limit = np.full(n - 1, 0.4)
        return QP(Q, -demand @ effect, spacing, -limit, limit, np.full(n, -0.5), np.full(n, 0.5))

    return [member() for _ in range(size)]


def vehicle(rng: Generator, size: int, n: int = 20) -> list[QP]:
    """Follow a wavy path, with limits on the acceleration and on the speed."""
    speed = 0.2 * np.tril(np.ones((n, n)))
    position = speed @ speed
    Q = position.T @ position + 0.05 * np.eye(n)
    ones = np.ones(n)

    def member() -> QP:
        start = rng.uniform(-0.8, 0.8)
        path = rng.normal() * np.sin(rng.uniform(0.1, 0.5) * np.arange(n))
        q = (start * speed @ ones - path) @ position
        return QP(Q, q, speed, -ones - start, ones - start, -ones, ones)

    return [member() for _ in range(size)]


def unmixing(rng: Generator, size: int, n: int = 16, bands: int = 60) -> list[QP]:
    """The shares of smooth spectra in a noisy pixel, which are positive and add up to one."""
    spectra = np.cumsum(rng.standard_normal((bands, n)), axis=0) / 5
    Q = spectra.T @ spectra
    one = np.ones(1)

    def member() -> QP:
        pixel = spectra @ rng.dirichlet(np.full(n, 0.2)) + 0.05 * rng.standard_normal(bands)
        return QP(Q, -pixel @ spectra, np.ones((1, n)), one, one, np.zeros(n), np.full(n, np.inf))

    return [member() for _ in range(size)]


_GENERATORS = {
    "safety filter": (safety_filter, _OWN),
    "allocation": (allocation, _OWN),
    "vehicle": (vehicle, _SHARED),
    "unmixing": (unmixing, _SHARED),
}


def with_bounds_as_rows(problem: QP) -> QP:
    """The same problem, as OSQP's users state it."""
    Q, q, A, l, u, lb, ub = problem
    free = np.full(q.size, np.inf)
    return QP(Q, q, np.vstack([A, np.eye(q.size)]), np.r_[l, lb], np.r_[u, ub], -free, free)


def _by_us(problems: list[QP], shared: bool) -> Callable[[], Any]:
    def solve(problem: QP) -> tuple[Any, ...]:
        solution = osop.solve_qp(**problem._asdict())
        return solution.x, solution.y, solution.y_bounds

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    axes = QP(*[0] * len(batch))
    if shared:
        batch = batch._replace(Q=problems[0].Q, A=problems[0].A)
        axes = axes._replace(Q=None, A=None)
    return functools.partial(jax.jit(jax.vmap(solve, (axes,))), jax.device_put(batch))


def _by_daqp(problems: list[QP], shared: bool, warm: bool) -> Callable[[], Any]:
    """It is given no bounds on `x` where there are none."""
    import daqp

    first = problems[0]
    skipped = 0 if np.isfinite([first.lb, first.ub]).any() else first.q.size
    vectors = [
        (q, upper[skipped:], lower[skipped:])
        for q, upper, lower in map(qp_peers.Daqp.vectors, problems)
    ]
    sense = qp_peers.Daqp(first).sense[skipped:]

    def each_alone() -> list[Any]:
        pairs = zip(problems, vectors, strict=True)
        return [daqp.solve(p.Q, q, p.A, upper, lower, sense) for p, (q, upper, lower) in pairs]

    def with_one_factor() -> list[Any]:
        model = daqp.Model()
        model.setup(first.Q, first.q, first.A, *vectors[0][1:], sense)
        results = []
        for q, upper, lower in vectors:
            model.update(f=q, bupper=upper, blower=lower, sense=None if warm else sense)
            results.append(model.solve())
        return results

    return with_one_factor if shared else each_alone


def _count_right(problems: list[QP], points: Any) -> int:
    pairs = zip(problems, points, strict=True)
    return sum(kkt_residual(problem, *point) <= ACCURACY for problem, point in pairs)


def _measure(name: str, as_rows: bool, share: float) -> harness.Row:
    generate, size = _GENERATORS[name]
    problems = generate(np.random.default_rng(0), round(share * size))
    problems = list(map(with_bounds_as_rows, problems)) if as_rows else problems
    shared = size == _SHARED
    m, n = problems[0].A.shape

    ours = harness.timed(_by_us(problems, shared), repeats=20, budget=1)
    loops = [_by_daqp(problems, shared, warm) for warm in (False, True)[: 1 + shared]]
    peer = min((harness.timed(loop, budget=0.5) for loop in loops), key=lambda run: run.warm)
    forces = [np.pad(info["lam"], (m + n - info["lam"].size, 0)) for *_, info in peer.result]
    points = [(x, y[n:], y[:n]) for (x, *_), y in zip(peer.result, forces, strict=True)]
    return {
        "title": f"{name}, {m} × {n}, {'shared' if shared else 'own'} matrices",
        "bounds": "as rows" if as_rows else "as bounds",
        "members": len(problems),
        "right": int(_count_right(problems, zip(*jax.device_get(ours.result), strict=True))),
        "peer_right": int(_count_right(problems, points)),
        "ours": 1000 * ours.warm,
        "peer": 1000 * peer.warm,
        "ratio": peer.warm / ours.warm,
        "compile": ours.compile,
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="+", default=list(_GENERATORS), choices=list(_GENERATORS))
    parser.add_argument("--share", type=float, default=1.0, help="of the usual members")
    options = parser.parse_args(argv)
    store = common.start("qp_unseen", options)
    keys = [
        {"name": name, "as_rows": as_rows, "share": options.share}
        for name in options.cases
        for as_rows in (False, True)[: 1 + (_GENERATORS[name][1] == _SHARED)]
    ]
    rows = [store.run(functools.partial(_measure, **key), **key) for key in keys]
    table = common.table(
        rows,
        title="Batch",
        bounds="Bounds",
        members="Members",
        right="Right",
        peer_right="DAQP's right",
        ours="Ours (ms)",
        peer="DAQP (ms)",
        ratio="DAQP's over ours",
        compile="Compile (s)",
    )
    common.report(store, table, peers=["daqp"])


if __name__ == "__main__":
    main()
