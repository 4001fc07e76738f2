"""Train a layer to learn the rules of 4 × 4 Sudoku, and check its gradient at every step.

python -m experiments.planted.sudoku [--steps 500] [--precision float32]

The layer minimises `0.05‖x‖² − pᵀx` subject to `Ax = b` and `x ≥ 0`, where `p` holds the hints. It
learns `A`, and a positive `z` with `b = Az`. The model is from B. Amos and J. Z. Kolter, "OptNet:
Differentiable Optimization as a Layer in Neural Networks", 2017.
"""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize
from numpy.random import Generator

from osop_jax.interop.cvxpy import Layer

ROWS, COLUMNS, CURVATURE = 40, 64, 0.1
_WRONG = 1e-2  # Of a gradient's norm.
# Every grid is one of these, with its digits renamed and its rows and columns moved.
_GRIDS = np.array([[[0, 1, 2, 3], [2, 3, 0, 1], [1, 0, 3, 2], [3, 2, 1, 0]]] * 2)
_GRIDS[1, 2:] = [[1, 2, 3, 0], [3, 0, 1, 2]]


def puzzles(rng: Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The hints and the solutions, with one entry for each cell and digit."""

    def within_bands() -> np.ndarray:
        return np.concatenate([2 * band + rng.permutation(2) for band in rng.permutation(2)])

    grids = [rng.choice(_GRIDS)[within_bands()][:, within_bands()] for _ in range(count)]
    solutions = np.stack([np.eye(4)[rng.permutation(4)[grid]] for grid in grids])
    hints = solutions * (rng.random((count, 4, 4, 1)) < 0.4)
    return hints.reshape(count, COLUMNS), solutions.reshape(count, COLUMNS)


def sudoku_layer() -> Layer:
    """From `A`, `b` and the hints to `x`."""
    x = cp.Variable(COLUMNS)
    A, b, p = cp.Parameter((ROWS, COLUMNS)), cp.Parameter(ROWS), cp.Parameter(COLUMNS)
    cost = CURVATURE / 2 * cp.sum_squares(x) - p @ x
    return Layer(cp.Problem(cp.Minimize(cost), [A @ x == b, x >= 0]), [A, b, p], [x])


def reference(A: Any, b: Any, hints: Any, solutions: Any) -> tuple[np.ndarray, np.ndarray]:
    """The gradients of `‖x − y‖²`: their sum in `A`, and each member's in `b`.

    SciPy's non-negative least squares finds the zeros of `x`, as the nearest point of a polyhedron
    in the null space of `A`. The rest of `x` is then a projection onto `Ax = b`.
    """
    A, b, hints, solutions = (np.asarray(part, float) for part in (A, b, hints, solutions))
    null = scipy.linalg.null_space(A)
    origin = np.linalg.lstsq(A, b)[0]
    target = np.eye(null.shape[1] + 1)[-1]
    in_A, in_b = np.zeros_like(A), []
    for free_minimum, y in zip(hints / CURVATURE, solutions, strict=True):
        nearest = origin + null @ (free_minimum @ null)
        is_free = scipy.optimize.nnls(np.vstack([null.T, -nearest]), target)[0] == 0
        basis, triangle = np.linalg.qr(A[:, is_free].T)
        excess = np.linalg.solve(triangle.T, A[:, is_free] @ free_minimum[is_free] - b)
        x = free_minimum[is_free] - basis @ excess
        pull = 2 * (x - y[is_free])
        multipliers, slopes = np.linalg.solve(triangle, np.stack([excess, pull @ basis], 1)).T
        along = pull - basis @ (pull @ basis)
        in_A[:, is_free] -= np.outer(slopes, x) + np.outer(multipliers, along)
        in_b.append(slopes)
    return in_A, np.array(in_b)


class Record(NamedTuple):
    """For each step: the mean loss, the errors of the gradients, and what the members reported.

    Attributes:
        batch_error, member_error: Relative errors: of the gradient in `A`, and the worst in `b`.
    """

    loss: np.ndarray
    batch_error: np.ndarray
    member_error: np.ndarray
    failed: np.ndarray
    degenerate: np.ndarray


def train(steps: int, dtype: Any, size: int = 64, seed: int = 0, jit: Any = jax.jit) -> Record:
    """Adam, on a new batch of `size` puzzles at each step."""
    layer = sudoku_layer()
    optimizer = optax.adam(0.05)

    def loss(A: jax.Array, each_b: jax.Array, hints: jax.Array, solutions: jax.Array) -> Any:
        (x,), found = jax.vmap(layer.solve, (None, 0, 0))(A, each_b, hints)
        return jnp.sum((x - solutions) ** 2), (~found.success, found.degenerate)

    @jit
    def step(weights: Any, state: Any, hints: jax.Array, solutions: jax.Array) -> Any:
        data, pull_back = jax.vjp(lambda A, log_z: (A, A @ jnp.exp(log_z)), *weights)
        each_b = jnp.tile(data[1], (size, 1))
        both = jax.value_and_grad(loss, (0, 1), has_aux=True)
        (value, flags), (in_A, in_b) = both(data[0], each_b, hints, solutions)
        changes, state = optimizer.update(pull_back((in_A, in_b.sum(axis=0))), state)
        return optax.apply_updates(weights, changes), state, (data, value, in_A, in_b, flags)

    rng = np.random.default_rng(seed)
    rows = []
    with jax.enable_x64(dtype == np.float64):
        weights = rng.random((ROWS, COLUMNS)).astype(dtype), np.zeros(COLUMNS, dtype)
        state = optimizer.init(weights)
        for _ in range(steps):
            batch = [part.astype(dtype) for part in puzzles(rng, size)]
            weights, state, found = step(weights, state, *batch)
            data, value, in_A, in_b, (failed, degenerate) = jax.device_get(found)
            right_A, right_b = reference(*data, *batch)
            errors = _error(in_A.ravel(), right_A.ravel()), _error(in_b, right_b).max()
            rows.append((value / size, *errors, failed.sum(), degenerate.mean()))
    return Record(*np.transpose(rows))


def _error(found: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.norm(found - right, axis=-1) / np.linalg.norm(right, axis=-1)


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--precision", nargs="+", default=["float32", "float64"])
    options = parser.parse_args(argv)
    print(
        "| Data | Loss | Steps with a wrong or NaN gradient | Worst error | Failed | Degenerate |"
    )
    print("|---|---|---:|---:|---:|---:|")
    for dtype in options.precision:
        record = train(options.steps, np.dtype(dtype), seed=options.seed)
        errors = np.maximum(record.batch_error, record.member_error)
        print(
            f"| {dtype} | {record.loss[0]:.3g} to {record.loss[-10:].mean():.3g} "
            f"| {np.sum(~(errors <= _WRONG))} | {errors.max():.1e} | {record.failed.sum():.0f} "
            f"| {record.degenerate.mean():.2%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
