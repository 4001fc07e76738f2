"""Semidefinite programs with a sparse or a Hermitian block, as the arguments of `solve_conic`."""

from typing import Any

import numpy as np
from scipy import sparse

from osop_jax import Cones
from osop_jax.cones.psd import entry_of, length_of, row_of, weight_of
from osop_jax.cones.real_form import embedding


def rows_of(X: np.ndarray) -> np.ndarray:
    """The rows of a PSD block that hold a symmetric or a Hermitian matrix."""
    hermitian = np.iscomplexobj(X)
    i, j = entry_of(np.arange(length_of(len(X), hermitian)), len(X), hermitian)
    return np.where(i > j, X[i, j].imag, X[i, j].real) * weight_of(i, j)


def diagonal_bound(C: np.ndarray, costs: Any = 1.0) -> dict[str, Any]:
    """Minimise `costsᵀx` with `diag(x) ⪰ C`. This is the form of SDPLIB's `mcp` programs."""
    n = len(C)
    hermitian = np.iscomplexobj(C)
    b = -rows_of(C)
    k = np.arange(n)
    A = sparse.csr_array((-np.ones(n), (row_of(k, k, n, hermitian), k)), (b.size, n))
    cones = Cones(complex_psd=[n]) if hermitian else Cones(psd=[n])
    return {"Q": None, "q": np.ones(n) * costs, "A": A, "b": b, "cones": cones}


def max_cut(order: int, edges: int, seed: int = 0, phases: bool = False) -> dict[str, Any]:
    """The bound on the largest cut of a random graph, whose edges may have complex phases."""
    rng = np.random.default_rng(seed)
    i, j = np.stack(np.triu_indices(order, 1))[:, rng.permutation(length_of(order - 1))[:edges]]
    W = np.zeros((order, order), complex if phases else float)
    W[i, j] = np.exp(2j * np.pi * rng.random(i.size)) if phases else 1
    W = W + W.conj().T
    return diagonal_bound((np.diag(np.abs(W).sum(axis=1)) - W) / 4)


def arrow(order: int, head: int = 1, seed: int = 0) -> dict[str, Any]:
    """An LMI on a diagonal with a border of `head` full rows and columns."""
    rng = np.random.default_rng(seed)
    C = np.zeros((order, order))
    C[-head:] = rng.normal(size=(head, order))
    return diagonal_bound(C + C.T, rng.uniform(1, 2, order))


def largest_eigenvalue(order: int, terms: int, seed: int = 0) -> dict[str, Any]:
    """Minimise the largest eigenvalue of `C + Σ xₖFₖ`, for full Hermitian matrices."""
    rng = np.random.default_rng(seed)
    squares = rng.normal(size=(terms + 1, order, order, 2)) @ [1, 1j] / np.sqrt(order)
    C, *F = (rows_of(X + X.conj().T) for X in squares)
    A = np.stack([-rows_of(np.eye(order, dtype=complex)), *F], axis=1)
    return {
        "Q": None,
        "q": np.eye(terms + 1)[0],
        "A": A,
        "b": -C,
        "cones": Cones(complex_psd=[order]),
    }


def real_form(program: dict[str, Any]) -> dict[str, Any]:
    """A program of one Hermitian block, with a real one of twice the order."""
    (order,) = program["cones"].complex_psd
    E = embedding(order)
    return program | {"A": E @ program["A"], "b": E @ program["b"], "cones": Cones(psd=[2 * order])}
