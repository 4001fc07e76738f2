"""The paper's three classes of quadratic programs, and their grids."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

_STABLE_RADIUS = 0.99


class QP(NamedTuple):
    """Minimise `½xᵀQx + qᵀx` subject to `l ≤ Ax ≤ u` and `lb ≤ x ≤ ub`."""

    Q: Any
    q: np.ndarray
    A: Any
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def dense(self, rows: int = 0) -> "QP":
        """The same problem with NumPy matrices, padded to `rows` with free rows of zeros."""
        extra = 0, max(rows - self.A.shape[0], 0)
        return self._replace(
            Q=self.Q.toarray(),
            A=np.pad(self.A.toarray(), (extra, (0, 0))),
            l=np.pad(self.l, extra, constant_values=-np.inf),
            u=np.pad(self.u, extra, constant_values=np.inf),
        )


def _gaussian(rng: np.random.Generator, shape: tuple[int, int], density: float) -> sp.csr_array:
    return sp.random_array(
        shape, density=density, format="csr", random_state=rng, data_sampler=rng.standard_normal
    )


def random_qp(n: int, row_ratio: float, density: float, seed: int = 0) -> QP:
    """Minimise `½xᵀ(MMᵀ + 0.01 I)x + qᵀx` subject to `Ax ≤ Ax̄ + s`, with `row_ratio · n` rows."""
    rng, m = np.random.default_rng(seed), round(row_ratio * n)
    M, A = _gaussian(rng, (n, n), density), _gaussian(rng, (m, n), density)
    q, inside = rng.standard_normal((2, n))
    Q = sp.csr_array(M @ M.T + 1e-2 * sp.eye_array(n))
    free = np.full(n, np.inf)
    return QP(Q, q, A, np.full(m, -np.inf), A @ inside + rng.uniform(size=m), -free, free)


def portfolio_qp(n: int, factor_ratio: float, density: float, seed: int = 0) -> QP:
    """Minimise `wᵀDw + ‖y‖² − μᵀw` subject to `y = Fᵀw`, `Σw = 1` and `w ≥ 0`, over `(w, y)`."""
    rng, k = np.random.default_rng(seed), max(1, round(factor_ratio * n))
    F = _gaussian(rng, (n, k), density)
    risk, returns = rng.uniform(0, np.sqrt(k), n), rng.standard_normal(n)
    Q = sp.diags_array(2 * np.r_[risk, np.ones(k)], format="csr")
    A = sp.block_array([[F.T, -sp.eye_array(k)], [np.ones((1, n)), None]], format="csr")
    b, lb = np.r_[np.zeros(k), 1.0], np.r_[np.zeros(n), np.full(k, -np.inf)]
    return QP(Q, np.r_[-returns, np.zeros(k)], A, b, b, lb, np.full(n + k, np.inf))


def _stable_dynamics(rng: np.random.Generator, states: int) -> np.ndarray:
    """`I + 0.1 G`, with each eigenvalue of modulus 0.99 or more scaled to that modulus."""
    values, vectors = np.linalg.eig(np.eye(states) + 0.1 * rng.standard_normal((states, states)))
    values = values * np.minimum(1, _STABLE_RADIUS / np.abs(values))
    return ((vectors * values) @ np.linalg.inv(vectors)).real


def control_qp(states: int, horizon: int, input_ratio: float, seed: int = 0) -> QP:
    """Steer a stable linear system within bounds, over `(x₀, …, x_N, u₀, …, u_{N−1})`."""
    rng, inputs = np.random.default_rng(seed), max(1, round(input_ratio * states))
    dynamics, actuation = _stable_dynamics(rng, states), rng.standard_normal((states, inputs))
    weights = rng.uniform(size=states) * (rng.permutation(states) < round(0.7 * states))
    state_cost, input_cost = np.diag(weights), 0.1 * np.eye(inputs)
    riccati = scipy.linalg.solve_discrete_are(dynamics, actuation, state_cost, input_cost)
    state_limit, input_limit = rng.uniform(1, 2, states), rng.uniform(size=inputs)
    start = rng.uniform(-state_limit / 2, state_limit / 2)

    costs = [*[state_cost] * horizon, riccati @ riccati.T, *[input_cost] * horizon]
    Q = sp.csr_array(2 * sp.block_diag([sp.csr_array(cost) for cost in costs]))
    on_states = sp.eye_array((horizon + 1) * states) - sp.kron(
        sp.eye_array(horizon + 1, k=-1), dynamics, format="csr"
    )
    on_inputs = -sp.kron(sp.eye_array(horizon + 1, horizon, k=-1), actuation, format="csr")
    A = sp.csr_array(sp.hstack([on_states, on_inputs]))
    b = np.r_[start, np.zeros(horizon * states)]
    limit = np.r_[np.tile(state_limit, horizon + 1), np.tile(input_limit, horizon)]
    return QP(Q, np.zeros(limit.size), A, b, b, -limit, limit)


GENERATORS: dict[str, Callable[..., QP]] = {
    "random": random_qp,
    "portfolio": portfolio_qp,
    "control": control_qp,
}

_AXES: dict[str, tuple[tuple[float, ...], ...]] = {
    "random": ((500, 1000, 1500), (2, 5, 10), (0.005, 0.05, 0.15)),
    "portfolio": ((500, 2000, 6000), (0.1, 0.2, 0.4), (0.3, 0.5, 0.8)),
    "control": ((10, 20, 50), (10, 20, 40), (0.2, 0.5, 1)),
}


def grid(kind: str) -> list[tuple[float, ...]]:
    """The arguments of a generator for the paper's 27 instances of its class."""
    return list(itertools.product(*_AXES[kind]))
