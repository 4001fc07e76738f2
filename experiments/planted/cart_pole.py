"""Count the failures of a controller for a cart and pole, from random states and in float32."""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import osop_jax as osop

_STEPS, _SECONDS = 10, 0.05
_RATES = np.array([[0, 1, 0, 0], [0, 0, -0.98, 0], [0, 0, 0, 1], [0, 0, 21.56, 0]])
_A, _B = np.eye(4) + _SECONDS * _RATES, _SECONDS * np.array([[0], [1], [0], [-2]])
_BATCH = 2000


def control(b: Any, init: Any = None) -> Any:
    """Plan ten steps, with bounds on the speed and the force."""
    on_states = np.eye(4 * _STEPS) - np.kron(np.eye(_STEPS, k=-1), _A)
    dynamics = np.hstack([on_states, -np.kron(np.eye(_STEPS), _B)])
    Q = np.diag(np.r_[np.tile([10, 1, 100, 1], _STEPS), np.full(_STEPS, 0.01)])
    limit = np.r_[np.tile([np.inf, 1, np.inf, np.inf], _STEPS), np.full(_STEPS, 10)]
    return osop.solve_qp(Q, np.zeros(len(Q)), dynamics, b, b, lb=-limit, ub=limit, init=init)


def draw(count: int, seed: int = 0) -> np.ndarray:
    """The right-hand sides of the dynamics, from random states."""
    starts = np.random.default_rng(seed).uniform(-1, 1, (count, 4)) * [1, 0.9, 0.3, 1]
    return np.pad(starts @ _A.T, ((0, 0), (0, 4 * _STEPS - 4)))


def main(argv: Sequence[str] | None = None) -> None:
    """Print the failures of solves one by one, and in batches."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batches", type=int, default=50, help=f"of {_BATCH} states each")
    batches = parser.parse_args(argv).batches

    def fails(b: Any) -> Any:
        return ~control(b).success

    ways = {"alone": lambda b: jax.lax.map(fails, b), "in batches": jax.vmap(fails)}
    for name, way in ways.items():
        run = jax.jit(way)
        failures = sum(int(run(draw(_BATCH, seed)).sum()) for seed in range(batches))
        print(f"{failures} of {batches * _BATCH} failed {name}", flush=True)


if __name__ == "__main__":
    main()
