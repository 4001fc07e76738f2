"""One run of a composite method on a regression, measured in evaluations of T."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from scipy import special

import osop_jax as osop
from experiments.bench.harness import Row
from experiments.datasets import Dataset
from osop_jax.backend.compile import compiled

TARGET = 1e-6
TAU_SHARE = 0.01
MAX_CAP = 10_000

# Zero rows and columns change no iterate. Padding to a few shapes saves compiling for each set.
_SHAPES = ((1024, 64), (4096, 128), (64, 7200))
_GRAM_SIZES = (64, 128, 512)

Factory = Callable[..., osop.methods.CompositeMethod]


def is_small(data: Dataset) -> bool:
    """Whether the set shares its compiled programs with others."""
    return _padded_shape(data) is not None


def _padded_shape(data: Dataset) -> tuple[int, int] | None:
    m, n = data.A.shape
    return next((shape for shape in _SHAPES if m <= shape[0] and n <= shape[1]), None)


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(array, [(0, want - have) for want, have in zip(shape, array.shape, strict=True)])


class _Smooth(NamedTuple):
    f: Any
    size: int
    constant: float


class Problem:
    """The paper's problem on one set, from zero, at τ = 0.01 τmax and γ = 0.9/L."""

    def __init__(self, data: Dataset, loss: str, unit: str) -> None:
        self.key = {"set": data.name, "loss": loss, "unit": unit}
        self.data, self.loss = data.normalised(unit), loss
        self.tau = TAU_SHARE * self.data.tau_max(loss)

    @functools.cached_property
    def _gamma(self) -> float:
        A = self.data.A
        if min(A.shape) == 1:
            norm = scipy.sparse.linalg.norm(A)
        else:
            (norm,) = scipy.sparse.linalg.svds(A, 1, return_singular_vectors=False, random_state=0)
        return float(0.9 / norm**2 * (1 if self.loss == "lasso" else 4 * A.shape[0]))

    @functools.cached_property
    def _smooth(self) -> _Smooth:
        data, (m, n) = self.data, self.data.A.shape
        if self.loss == "lasso" and n <= _GRAM_SIZES[-1]:
            n = next(size for size in _GRAM_SIZES if n <= size)
            gram, slope = (data.A.T @ data.A).toarray(), data.A.T @ data.y
            f, constant = osop.functions.quadratic(_padded(gram, n, n), _padded(-slope, n)), m / 2
        else:
            rows, n = _padded_shape(data) or (m, n)
            A = _padded(data.A.toarray(), rows, n) if is_small(data) else data.natural()
            make = osop.functions.least_squares if self.loss == "lasso" else osop.functions.logistic
            labels = np.append(data.y, np.ones(rows - m))
            f, constant = make(A, labels, sample_weight=_padded(np.ones(m), rows)), 0.0
        return _Smooth(jax.tree.map(jnp.asarray, f), n, constant)

    def _solve(self, make: Factory, settings: dict[str, float], cut: float, cap: int) -> Any:
        first_residual = self.tau / TAU_SHARE - self.tau
        numbers = jax.tree.map(float, (settings, self.tau, self._gamma, cut * first_residual))
        return _solver(make)(self._smooth.f, np.zeros(self._smooth.size), cap, *numbers)

    def optimum(self) -> Row:
        """The least objective that `os_lbfgs` reaches, and the relative duality gap there."""
        x, _, _ = self._solve(osop.methods.os_lbfgs, {}, 1e-12, 10 * MAX_CAP)
        x = np.asarray(x)[: self.data.A.shape[1]]
        value = self.data.objective(self.loss, self.tau, x)
        return {"value": value, "gap": 1 - self._lower_bound(x) / value}

    def _lower_bound(self, x: np.ndarray) -> float:
        """The dual objective at the loss's gradient, shrunk until it is feasible."""
        A, y = self.data.A, self.data.y
        dual = y - A @ x if self.loss == "lasso" else y * special.expit(-y * (A @ x)) / len(y)
        dual *= min(1, self.tau / np.abs(A.T @ dual).max())
        if self.loss == "lasso":
            return float(dual @ y - dual @ dual / 2)
        share = len(y) * y * dual
        return float(np.mean(special.entr(share) + special.entr(1 - share)))

    def measure(self, make: Factory, settings: dict[str, float], best: float, cap: int) -> Row:
        """The evaluations to cut the residual by 1e-6, and to a relative objective gap of 1e-6.

        Either is None if the cap came first. `curve` holds some of the gaps, for plots.
        """
        row: Row = {}
        for cut in (TARGET, TARGET**2):
            _, solved, history = self._solve(make, settings, cut, cap)
            history = history.trimmed()
            row.setdefault("residual", int(history.evaluations[-1]) if solved else None)
            gaps = np.fmin.accumulate((history.value + self._smooth.constant - best) / best)
            if gaps[-1] <= TARGET or not solved:
                break
        reached = history.evaluations[gaps <= TARGET]
        kept = np.unique(np.geomspace(1, len(gaps), 60).round().astype(int)) - 1
        row["objective"] = int(reached[0]) if reached.size else None
        return row | {"curve": [history.evaluations[kept], gaps[kept]]}


@functools.cache
def _solver(make: Factory) -> Callable[..., Any]:
    """The settings are traced, so a method compiles once for a whole grid of them."""

    def solve(f: Any, x0: Any, cap: Any, settings: Any, tau: Any, gamma: Any, tol: Any) -> Any:
        options = {"method": make(gamma=gamma, **settings), "tol": tol, "max_iter": cap - 1}
        solution = osop.solve(f, osop.functions.l1(tau), x0, history=True, **options)
        return solution.x, solution.success, solution.history

    return compiled(solve)
