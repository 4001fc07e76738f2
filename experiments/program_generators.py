"""Large sparse programs of any size, as the keyword arguments of `solve_qp` or `solve_conic`.

Each generator takes about how many non-zeros its matrices should have, and a seed. Every program
is feasible and bounded.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

import osop_jax as osop

Arguments = dict[str, Any]


def _scattered(rng: np.random.Generator, m: int, n: int, per_row: int) -> sparse.csr_array:
    """Normal entries in random columns."""
    places = np.repeat(np.arange(m), per_row), rng.integers(n, size=m * per_row)
    return sparse.csr_array((rng.normal(size=m * per_row), places), (m, n))


def _incidence(rng: np.random.Generator, nodes: int, arcs: int) -> sparse.csr_array:
    """That of a ring, which connects all nodes, and of random arcs."""
    tails = np.r_[np.arange(nodes), rng.integers(nodes, size=arcs - nodes)]
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(1, nodes, arcs - nodes)]) % nodes
    places = np.r_[tails, heads], np.tile(np.arange(arcs), 2)
    return sparse.csr_array((np.repeat([1.0, -1.0], arcs), places), (nodes, arcs))


def _linear(q: np.ndarray, A: Any, l: Any, u: Any, lb: Any = 0.0, ub: Any = np.inf) -> Arguments:
    return {"Q": None, "q": q, "A": sparse.csr_array(A), "l": l, "u": u, "lb": lb, "ub": ub}


def flow(nonzeros: int, seed: int = 0) -> Arguments:
    """Least-cost flow on a random graph with five arcs to a node. Its factor fills in."""
    rng = np.random.default_rng(seed)
    arcs = nonzeros // 2
    A = _incidence(rng, arcs // 5, arcs)
    capacities = rng.uniform(1, 10, arcs)
    supplies = A @ (capacities * rng.uniform(0, 1, arcs))
    return _linear(rng.uniform(1, 10, arcs), A, supplies, supplies, ub=capacities)


def multicommodity_flow(nonzeros: int, seed: int = 0, commodities: int = 10) -> Arguments:
    """Flows that share the capacities of one such graph."""
    rng = np.random.default_rng(seed)
    arcs = nonzeros // (3 * commodities)
    graph = _incidence(rng, arcs // 5, arcs)
    flows = rng.exponential(size=(commodities, arcs)) * (rng.random((commodities, arcs)) < 0.3)
    supplies = (graph @ flows.T).T.ravel()
    shared = sparse.hstack([sparse.eye_array(arcs)] * commodities)
    A = sparse.vstack([sparse.block_diag([graph] * commodities), shared])
    l = np.r_[supplies, np.full(arcs, -np.inf)]
    u = np.r_[supplies, flows.sum(0) + rng.uniform(0.1, 1, arcs)]
    return _linear(rng.uniform(1, 10, commodities * arcs), A, l, u)


def pagerank(nonzeros: int, seed: int = 0, damping: float = 0.85) -> Arguments:
    """The ranks of pages that link mostly to the first ones, scaled to a mean of 1."""
    rng = np.random.default_rng(seed)
    links = 6
    n = nonzeros // (links + 2)
    places = (n * rng.random(links * n) ** 3).astype(int), np.repeat(np.arange(n), links)
    walk = sparse.csr_array((np.full(links * n, 1 / links), places), (n, n))
    A = sparse.vstack([sparse.eye_array(n) - damping * walk, np.ones((1, n))])
    l = np.r_[np.full(n, 1 - damping), n]
    return _linear(np.zeros(n), A, l, np.r_[np.full(n, np.inf), n])


def l1_svm(nonzeros: int, seed: int = 0) -> Arguments:
    """The hinge loss with an ℓ1 penalty, in the weights' two parts and the samples' losses."""
    rng = np.random.default_rng(seed)
    per_row = 10
    m = nonzeros // (2 * per_row + 1)
    n = max(m // 2, 1)
    X = _scattered(rng, m, n, per_row)
    scores = X @ (rng.normal(size=n) * (rng.random(n) < 0.2)) + rng.normal(0, 0.3, m)
    signed = sparse.diags_array(np.sign(scores)) @ X
    A = sparse.hstack([signed, -signed, sparse.eye_array(m)])
    return _linear(np.r_[np.full(2 * n, 3.0), np.ones(m)], A, 1.0, np.inf)


def transport(nonzeros: int, seed: int = 0) -> Arguments:
    """Optimal transport between two clouds of weighted points in the plane."""
    rng = np.random.default_rng(seed)
    k = int(np.sqrt(nonzeros / 2))
    sources, sinks = rng.random((2, k, 2))
    costs = np.sum((sources[:, None] - sinks) ** 2, axis=2)
    masses = rng.uniform(0.5, 1.5, (2, k))
    masses = np.ravel(masses / masses.mean(axis=1, keepdims=True))
    identity, ones = sparse.eye_array(k), np.ones((1, k))
    A = sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)])
    return _linear(costs.ravel(), A, masses, masses)


def quadratic(nonzeros: int, seed: int = 0) -> Arguments:
    """A singular sparse `Q`, random two-sided rows and a box."""
    rng = np.random.default_rng(seed)
    n = nonzeros // 9
    root = _scattered(rng, n // 2, n, 3)
    A = _scattered(rng, n // 2, n, 10)
    middle = A @ rng.uniform(-1, 1, n)
    width = rng.exponential(size=n // 2) * (rng.random(n // 2) < 0.7)
    box = _linear(rng.normal(size=n), A, middle - width, middle + width, -2.0, 2.0)
    return box | {"Q": sparse.csr_array(root.T @ root)}


def second_order(nonzeros: int, seed: int = 0, size: int = 5) -> Arguments:
    """Many second-order cones of unequal scales, strictly feasible in the primal and the dual."""
    rng = np.random.default_rng(seed)
    count = nonzeros // (6 * size)
    n = count * size // 2
    A = _scattered(rng, count * size, n, 6)

    def interior() -> np.ndarray:
        tails = rng.normal(size=(count, size - 1))
        heads = np.linalg.norm(tails, axis=1) + rng.uniform(0.1, 1, count)
        return np.ravel(np.c_[heads, tails] * rng.lognormal(size=(count, 1)))

    b = A @ rng.normal(size=n) + interior()
    cones = osop.Cones(second_order=[size] * count)
    return {"Q": None, "q": -A.T @ interior(), "A": A, "b": b, "cones": cones}


GENERATORS: dict[str, Callable[..., Arguments]] = {
    make.__name__: make
    for make in (flow, multicommodity_flow, pagerank, l1_svm, transport, quadratic, second_order)
}


def solve(arguments: Arguments, **options: Any) -> Any:
    """Pass a program to its front door."""
    front_door = osop.solve_conic if "cones" in arguments else osop.solve_qp
    return front_door(**arguments, **options)
