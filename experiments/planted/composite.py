"""Composite problems with planted minimisers: how often is the verdict of `solve` false?

Each is `c·(Σᵢ h((A(x − x*))ᵢ) − sᵀ(x − x*) + g(x))`, where `h` is least at 0 and `s` is a
subgradient of `g` at `x*`. So `x*` is the minimiser in either precision. `c` spans 1e±12.

A success is false if `x` is off by more than `DISTANCE`, and the objective shows it too.
"""

import argparse
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import osop_jax as osop

SIZE = 6
LOSSES = ("quadratic", "logistic", "exp")
PENALTIES = ("none", "l1", "box")
HARDSHIPS = ("plain", "ill-conditioned", "badly scaled", "far-off centre", "steep start")

DISTANCE = {"float32": 1e-2, "float64": 1e-4}
"""In each entry's own unit, on top of a few hundred roundings of the entry."""
GAP = {"float32": 1e-4, "float64": 1e-9}
"""As a share of the optimal value, which is 0 for half of the problems."""


class Planted(NamedTuple):
    """A batch of problems. `loss`, `penalty` and `hardship` index the tuples above."""

    A: Any
    minimiser: Any
    subgradient: Any
    tau: Any
    lower: Any
    upper: Any
    start: Any
    unit: Any
    scale: Any
    offset: Any
    loss: Any
    penalty: Any
    hardship: Any


def _draw(rng: np.random.Generator, dtype: str) -> Planted:
    loss, penalty, hardship = (rng.integers(len(k)) for k in (LOSSES, PENALTIES, HARDSHIPS))
    kind = HARDSHIPS[hardship]
    decades = rng.uniform(1, 4 if dtype == "float32" else 6)
    left, right = (np.linalg.qr(rng.normal(size=(m, SIZE)))[0] for m in (2 * SIZE, SIZE))
    spectrum = np.logspace(0, -decades if kind == "ill-conditioned" else -0.5, SIZE)
    unit = 10 ** (rng.uniform(-0.5, 0.5, SIZE) * decades * (kind == "badly scaled"))
    A = (left * spectrum) @ right / unit

    pinned = (rng.random(SIZE) < 0.3) & (penalty > 0)
    far = (rng.random(SIZE) < 0.4) & ~pinned & (kind == "far-off centre")
    x = unit * rng.normal(size=SIZE) * np.where(far, 10**decades, 1)
    # A quadratic may start at the origin, however far that is. An exponential would overflow.
    start = x + unit * rng.normal(size=SIZE) * (20 if kind == "steep start" else 1)
    start *= LOSSES[loss] != "quadratic" or rng.random() < 0.5

    side, force = rng.choice([-1, 1], SIZE), 10 ** rng.uniform(-3, -1) / unit
    tau, subgradient = np.zeros(SIZE), np.zeros(SIZE)
    lower, upper = np.full(SIZE, -np.inf), np.full(SIZE, np.inf)
    if PENALTIES[penalty] == "l1":
        x, tau = np.where(pinned, 0, x), force
        subgradient = tau * np.where(pinned, rng.uniform(-0.9, 0.9, SIZE), np.sign(x))
    if PENALTIES[penalty] == "box":
        lower = np.where(pinned & (side < 0), x, x - 3 * unit)
        upper = np.where(pinned & (side > 0), x, x + 3 * unit)
        subgradient = pinned * side * force
    scale, offset = 10 ** rng.uniform(-12, 12), rng.integers(2)
    numbers = A, x, subgradient, tau, lower, upper, start, unit, scale, offset
    return Planted(*(np.asarray(a, dtype) for a in numbers), loss, penalty, hardship)


def plant(count: int, dtype: str, seed: int = 0) -> Planted:
    """So many problems, stacked."""
    rng = np.random.default_rng(seed)
    return Planted(*map(np.stack, zip(*(_draw(rng, dtype) for _ in range(count)), strict=True)))


def _smooth(p: Planted, x: Any, xp: Any) -> Any:
    move = x - p.minimiser
    z = p.A @ move
    logistic = 2 * (xp.logaddexp(z, -z) - xp.log(2.0))
    exponent = xp.where(p.loss == 2, z, 0)
    terms = xp.where(p.loss == 0, z * z, xp.where(p.loss == 1, logistic, xp.exp(exponent) - 1 - z))
    return xp.sum(terms) - p.subgradient @ move + p.offset


@osop.functions.function
class _BoxedL1(osop.functions.Function):
    """One class for all three penalties, so that they share a program."""

    tau: Any
    lower: Any
    upper: Any

    def __call__(self, x: Any) -> jax.Array:
        return jnp.sum(self.tau * jnp.abs(x))

    def prox(self, v: Any, gamma: Any) -> Any:
        return jnp.clip(osop.functions.l1(self.tau).prox(v, gamma), self.lower, self.upper)

    def free(self, point: Any) -> Any:
        return ((point != 0) | (self.tau == 0)) & (point > self.lower) & (point < self.upper)

    def confine(self, point: Any, target: Any) -> Any:
        crosses = (jnp.sign(target) != jnp.sign(point)) & (self.tau > 0)
        return jnp.clip(jnp.where(crosses, 0, target), self.lower, self.upper)


@functools.partial(jax.jit, static_argnames="method")
def solve_all(problems: Planted, method: str | None = None) -> tuple[Any, Any, Any]:
    """The points, the statuses and the iteration counts."""

    def one(p: Planted) -> tuple[Any, Any, Any]:
        g = _BoxedL1(p.scale * p.tau, p.lower, p.upper)
        found = osop.solve(
            lambda x: p.scale * _smooth(p, x, jnp), g, p.start, method=method, max_iter=5000
        )
        return found.x, found.status, found.iterations

    return jax.lax.map(one, problems)


def is_wrong(problems: Planted, points: Any) -> np.ndarray:
    """Which points are not minimisers, judged in NumPy's extended precision."""
    dtype = problems.A.dtype
    wrong = np.zeros(len(points), bool)
    for index, x in enumerate(np.asarray(points, np.longdouble)):
        p = Planted(*(np.asarray(field[index], np.longdouble) for field in problems))
        allowed = DISTANCE[dtype.name] * p.unit + 300 * np.finfo(dtype).eps * np.abs(p.minimiser)
        best, found = (_smooth(p, y, np) + p.tau @ np.abs(y) for y in (p.minimiser, x))
        near = np.all(np.abs(x - p.minimiser) <= allowed)
        wrong[index] = not (near or found - best <= GAP[dtype.name] * abs(best))
    return wrong


def main(argv: Sequence[str] | None = None) -> None:
    """Print the false verdicts and the share with no verdict, in each precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=10_000)
    parser.add_argument("--method")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    for dtype in DISTANCE:
        problems = plant(options.count, dtype, options.seed)
        with jax.enable_x64(dtype == "float64"):
            x, status, iterations = map(np.asarray, solve_all(problems, options.method))
        solved = status == osop.Status.SOLVED
        false = (solved & is_wrong(problems, x)) | (status > osop.Status.STALLED)
        print(f"{dtype}: {false.sum()} false verdicts, {np.mean(~solved):.2%} with no verdict")
        for index, name in enumerate(HARDSHIPS):
            kind = problems.hardship == index
            print(
                f"  {name:16} {false[kind].sum():4} false {np.mean(~solved[kind]):8.2%} with no "
                f"verdict, median {np.median(iterations[kind]):.0f} iterations"
            )


if __name__ == "__main__":
    main()
