"""Count the false verdicts and the wrong gradients of `Layer`, on models in bad units.

python -m experiments.planted.layers [--count 5000] [--families ball] [--modes own shared]

Each model has an answer in closed form, for data of size one. The layer gets that data with its
variables, its constraints and its objective each scaled by up to 1e±4. The scales are powers of
two, so the closed form is that of the data as rounded.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from osop_jax import Status
from osop_jax.interop.cvxpy import Layer

N, M, ORDER = 6, 9, 3  # Variables, rows, and the order of a matrix.
BATCH = 50
MODES = ("alone", "own", "shared")
MARGINS = 1, 1e-2, 1e-4
_OCTAVES = 13  # 2¹³ is 8,192.
_WRONG = 1e-2  # Of the largest entry, or of 1.
_NO_VERDICT = Status.MAX_ITERATIONS, Status.STALLED


class Common(NamedTuple):
    """What the members of a batch may share: the scales, and a matrix of size one.

    The layer's variable is the closed form's over `columns`, and its objective `weight²` times.
    """

    columns: Any
    rows: Any
    weight: Any
    matrix: Any


class Family(NamedTuple):
    """A model.

    Attributes:
        layer: Builds its layer.
        draw: From a generator, the matrix and a margin: data of size one, and the active rows.
        solve: From a solver such as `layer.solve`, that data and a `Common`: the answer in units of
            size one, and the Solution.
        exact: That answer, from the data, the matrix and the active rows.
    """

    layer: Callable[[], Layer]
    draw: Callable[[Generator, np.ndarray, float], tuple[Any, Any]]
    solve: Callable[..., Any]
    exact: Callable[..., Any]


def _distance(x: cp.Variable) -> tuple[Any, list[cp.Parameter]]:
    """`‖w∘x − c‖²`, and its two parameters."""
    w, c = cp.Parameter(x.shape), cp.Parameter(x.shape)
    return cp.Minimize(cp.sum_squares(cp.multiply(w, x) - c)), [w, c]


def _sizes(rng: Generator, count: int, margin: float) -> np.ndarray:
    """Slacks or multipliers, of which about a quarter are as small as the margin."""
    return rng.uniform(0.5, 2, count) * np.where(rng.random(count) < 0.25, margin, 1)


def polytope(is_linear: bool) -> Family:
    """The nearest point of `Gx ≤ h`, or its best vertex, with the multipliers."""
    curvature = 0.0 if is_linear else 2.0

    def layer() -> Layer:
        x, G, h = cp.Variable(N), cp.Parameter((M, N)), cp.Parameter(M)
        objective, parameters = _distance(x)
        if is_linear:
            objective, parameters = cp.Maximize(parameters[1] @ x), parameters[1:]
        limit = G @ x <= h
        problem = cp.Problem(objective, [limit])
        return Layer(problem, [*parameters, G, h], [x, *limit.dual_variables])

    def draw(rng: Generator, G: np.ndarray, margin: float) -> tuple[Any, Any]:
        active = np.arange(M) < (N if is_linear else rng.integers(N + 1))
        x, sizes = rng.normal(size=N), _sizes(rng, M, margin)
        return ((curvature * x + sizes * active @ G) / 2, G @ x + sizes * ~active), active

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (c, h), (columns, rows, weight, G) = data, common
        costs = [2 * weight**2 * columns * c] if is_linear else [weight * columns, weight * c]
        (x, y), solution = solver(*costs, rows[:, None] * G * columns, rows * h)
        return (columns * x, rows * y / weight**2), solution

    def exact(data: Any, G: Any, active: Any) -> Any:
        c, h = data
        held = G * active[:, None]
        system = jnp.block([[curvature * jnp.eye(N), held.T], [held, jnp.diag(1.0 - active)]])
        return jnp.split(jnp.linalg.solve(system, jnp.concatenate([2 * c, h * active])), [N])

    return Family(layer, draw, solve, exact)


def simplex() -> Family:
    """The nearest point with `x ≥ 0` and a given sum, and the price of that sum."""

    def layer() -> Layer:
        x, a, total = cp.Variable(N), cp.Parameter(N), cp.Parameter()
        objective, parameters = _distance(x)
        budget = a @ x == total
        problem = cp.Problem(objective, [budget, x >= 0])
        return Layer(problem, [*parameters, a, total], [x, *budget.dual_variables])

    def draw(rng: Generator, _: Any, margin: float) -> tuple[Any, Any]:
        is_zero = np.r_[False, rng.random(N - 1) < 0.5]
        sizes = np.r_[1, _sizes(rng, N - 1, margin)]
        return (np.where(is_zero, -sizes, sizes) + rng.normal(), sizes @ ~is_zero), is_zero

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (c, total), (columns, (row, *_), weight, _) = data, common
        (x, y), solution = solver(weight * columns, weight * c, row * columns, row * total)
        return (columns * x, row * y / weight**2), solution

    def exact(data: Any, _: Any, is_zero: Any) -> Any:
        c, total = data
        level = (c @ (1.0 - is_zero) - total) / jnp.sum(~is_zero)
        return jnp.where(is_zero, 0, c - level), 2 * level

    return Family(layer, draw, solve, exact)


def ball(power: int) -> Family:
    """The nearest point of a ball, stated by the norm or by its square, and the multiplier."""

    def layer() -> Layer:
        x, a, bound = cp.Variable(N), cp.Parameter(N), cp.Parameter()
        objective, parameters = _distance(x)
        limit = (cp.norm2 if power == 1 else cp.sum_squares)(cp.multiply(a, x)) <= bound
        problem = cp.Problem(objective, [limit])
        return Layer(problem, [*parameters, a, bound], [x, *limit.dual_variables])

    def draw(rng: Generator, _: Any, margin: float) -> tuple[Any, Any]:
        c, is_active = rng.normal(size=N), rng.random() < 0.75
        radius = np.linalg.norm(c) * (1 + _sizes(rng, 1, margin)[0]) ** (-1 if is_active else 1)
        return (c, radius**power), is_active

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (c, bound), (columns, (row, *_), weight, _) = data, common
        if power == 2:  # The constraint's own scale is then the square of this.
            row = 2 ** jnp.trunc(jnp.log2(row) / 2)
        (x, y), solution = solver(weight * columns, weight * c, row * columns, row**power * bound)
        return (columns * x, row**power * y / weight**2), solution

    def exact(data: Any, _: Any, is_active: Any) -> Any:
        c, bound = data
        norm = jnp.linalg.norm(c)
        radius = jnp.where(is_active, bound ** (1 / power), norm)
        return c * radius / norm, 2 * (norm - radius) / (power * radius ** (power - 1))

    return Family(layer, draw, solve, exact)


def softmax() -> Family:
    """The shares of greatest score and entropy. The least is about as small as the margin."""

    def layer() -> Layer:
        x, entropy = cp.Variable(N), cp.Variable(N)
        c, w, a = (cp.Parameter(N) for _ in range(3))
        heat, total = cp.Parameter(), cp.Parameter()
        limits = [entropy <= cp.entr(cp.multiply(w, x)), a @ x == total]
        problem = cp.Problem(cp.Maximize(c @ x + heat * cp.sum(entropy)), limits)
        return Layer(problem, [c, heat, w, a, total], [x])

    def draw(rng: Generator, _: Any, margin: float) -> tuple[Any, Any]:
        return (np.log(_sizes(rng, N, margin)), rng.uniform(0.8, 1.25)), False

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (c, heat), (columns, (row, mass, *_), weight, _) = data, common
        # The shares add up to `mass`, which scales each cone's parts against each other.
        costs = weight**2 * columns * c, weight**2 * heat / mass
        (x,), solution = solver(*costs, mass * columns, row * columns, row)
        return (columns * x,), solution

    return Family(layer, draw, solve, lambda data, *_: (jax.nn.softmax(data[0] / data[1]),))


def demand() -> Family:
    """The goods of greatest Cobb-Douglas utility within a budget: power cones."""
    shares = np.arange(1, N + 1) / (N * (N + 1) / 2)

    def layer() -> Layer:
        x, utility = cp.Variable(N), cp.Variable()
        w, prices, budget, weight = cp.Parameter(N), cp.Parameter(N), cp.Parameter(), cp.Parameter()
        limits = [cp.PowConeND(cp.multiply(w, x), utility, shares), prices @ x <= budget]
        problem = cp.Problem(cp.Maximize(weight * utility), limits)
        return Layer(problem, [w, prices, budget, weight], [x])

    def draw(rng: Generator, *_: Any) -> tuple[Any, Any]:
        return (rng.uniform(0.5, 2, N), rng.uniform(2, 8)), False

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (prices, budget), (columns, (row, *_), weight, _) = data, common
        # Each good has its own unit inside the cone, which changes the utility by a factor alone.
        w = common.rows[-N:] * columns
        (x,), solution = solver(w, row * prices * columns, row * budget, weight**2)
        return (columns * x,), solution

    return Family(layer, draw, solve, lambda data, *_: (shares * data[1] / data[0],))


def semidefinite() -> Family:
    """The nearest semidefinite matrix, constrained by `DXD ⪰ 0`, and the multiplier."""
    upper = np.triu_indices(ORDER)
    places = np.zeros((ORDER, ORDER), np.int32)
    places[upper] = places[upper[::-1]] = np.arange(N)

    def layer() -> Layer:
        X, a = cp.Variable((ORDER, ORDER), symmetric=True), cp.Parameter((ORDER, ORDER))
        objective, parameters = _distance(X)
        cone = cp.multiply(a, X) >> 0
        return Layer(cp.Problem(objective, [cone]), [*parameters, a], [X, *cone.dual_variables])

    def draw(rng: Generator, _: Any, margin: float) -> tuple[Any, Any]:
        vectors = np.linalg.qr(rng.normal(size=(ORDER, ORDER)))[0]
        values = np.r_[1, _sizes(rng, ORDER - 1, margin)] * rng.choice([-1, 1], ORDER)
        return ((vectors * values @ vectors.T)[upper],), False

    def solve(solver: Any, data: Any, common: Common) -> Any:
        (c,), (columns, rows, weight, _) = data, common
        d = 2 ** jnp.trunc(jnp.log2(rows[:ORDER]) / 2)
        columns, rows = columns[places], jnp.outer(d, d)
        (X, Y), solution = solver(weight * columns, weight * c[places], rows * columns)
        return (columns * X, rows * Y / weight**2), solution

    def exact(data: Any, *_: Any) -> Any:
        C = data[0][places]
        values, vectors = jnp.linalg.eigh(C)
        X = vectors * jnp.maximum(values, 0) @ vectors.T
        return X, 2 * (X - C)

    return Family(layer, draw, solve, exact)


FAMILIES = {
    "polytope": polytope(is_linear=False),
    "vertex": polytope(is_linear=True),
    "simplex": simplex(),
    "ball": ball(power=1),
    "squares": ball(power=2),
    "softmax": softmax(),
    "demand": demand(),
    "semidefinite": semidefinite(),
}


def _draw_common(rng: Generator) -> Common:
    """The first `N` rows of the matrix are far from dependent, since they may all be active."""
    square = np.linalg.qr(rng.normal(size=(N, N)))[0] * rng.uniform(0.3, 2, N)
    columns, rows = (2.0 ** rng.integers(-_OCTAVES, _OCTAVES + 1, size) for size in (N, M))
    weight = 2.0 ** rng.integers(-(_OCTAVES // 2), _OCTAVES // 2 + 1)
    return Common(columns, rows, weight, np.vstack([square, rng.normal(size=(M - N, N))]))


def _with_slopes(answer: Callable[..., Any]) -> Callable[..., Any]:
    """From `answer(data, matrix)`: its entries, the slopes of one mixture of them, and the rest."""

    def mixture(data: Any, matrix: Any, *rest: Any) -> Any:
        parts, extra = answer(data, matrix, *rest)
        entries = jnp.concatenate([jnp.ravel(part) for part in parts])
        return entries @ jnp.cos(jnp.arange(entries.size, dtype=entries.dtype)), (entries, extra)

    def evaluate(*arguments: Any) -> Any:
        slopes, (entries, extra) = jax.grad(mixture, (0, 1), has_aux=True)(*arguments)
        return entries, jnp.concatenate([jnp.ravel(s) for s in jax.tree.leaves(slopes)]), extra

    return evaluate


class Tally(NamedTuple):
    """The indices of the models with each kind of failure.

    Attributes:
        false, undecided: A certificate, though every model has a solution; and no verdict.
        far: `SOLVED`, with a variable or a dual more than 1% off.
        wrong, nan: `SOLVED`, with a gradient that is more than 1% off; and that is NaN.
    """

    false: list[int]
    undecided: list[int]
    far: list[int]
    wrong: list[int]
    nan: list[int]


def draw_batch(family: Family, mode: str, dtype: Any, seed: Any) -> tuple[Any, Common, Any]:
    """The data, what may be shared and the active rows, each with an axis for the members."""
    rng = np.random.default_rng(seed)
    commons = [_draw_common(rng) for _ in range(BATCH)]
    commons = commons[:1] * BATCH if mode == "shared" else commons
    drawn = [family.draw(rng, common.matrix, rng.choice(MARGINS)) for common in commons]
    data, active = jax.tree.map(lambda *leaves: np.stack(leaves), *drawn)
    common = jax.tree.map(lambda *leaves: np.stack(leaves), *commons)
    return *jax.tree.map(lambda leaf: leaf.astype(dtype), (data, common)), active


def tally(
    family: Family, mode: str, dtype: Any, count: int, seed: int = 0, jit: Any = jax.jit
) -> Tally:
    """Solve and differentiate at least `count` models, and judge them by the closed form."""
    layer = family.layer()

    @_with_slopes
    def ours(data: Any, matrix: Any, common: Common) -> Any:
        parts, solution = family.solve(layer.solve, data, common._replace(matrix=matrix))
        return parts, solution.status

    own = None if mode == "shared" else 0
    if mode == "alone":
        batched = jit(lambda *members: jax.lax.map(lambda member: ours(*member), members))
    else:
        batched = jit(jax.vmap(ours, (0, own, own)))
    exact = jit(jax.vmap(_with_slopes(lambda *given: (family.exact(*given), None))))

    result = Tally([], [], [], [], [])
    for first in range(0, count, BATCH):
        data, common, active = draw_batch(family, mode, dtype, (seed, first))
        given = Common(*(part[0] for part in common)) if mode == "shared" else common
        with jax.enable_x64(dtype == np.float64):
            *found, status = jax.device_get(batched(data, given.matrix, given))
        with jax.enable_x64(True):
            *expected, _ = exact(*jax.tree.map(np.float64, (data, common.matrix)), active)
        point_miss, slope_miss = map(_misses, found, expected)
        solved = status == Status.SOLVED
        undecided = np.isin(status, _NO_VERDICT)
        if_solved = ~(point_miss <= _WRONG), slope_miss > _WRONG, np.isnan(slope_miss)
        kinds = ~undecided & ~solved, undecided, *(solved & kind for kind in if_solved)
        for indices, kind in zip(result, kinds, strict=True):
            indices += (first + np.flatnonzero(kind)).tolist()
    return result


def _misses(found: np.ndarray, expected: Any) -> np.ndarray:
    expected = np.asarray(expected)
    return np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1, initial=1)


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row for each family, in each mode and each precision."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=5000, help="models in each row")
    parser.add_argument("--seed", type=int, default=0)
    several = functools.partial(parser.add_argument, nargs="+")
    several("--families", choices=FAMILIES, default=list(FAMILIES))
    several("--modes", choices=MODES, default=MODES, help="whether and how they are batched")
    several("--precisions", choices=["float32", "float64"], default=["float32", "float64"])
    options = parser.parse_args(argv)
    print("| Family | Mode | Data | False | No verdict | Wrong points | Wrong gradients | NaN |")
    print("|---|---|---|---:|---:|---:|---:|---:|")
    for row in itertools.product(options.families, options.modes, options.precisions):
        name, mode, dtype = row
        found = tally(FAMILIES[name], mode, np.dtype(dtype), options.count, options.seed)
        print("|", " | ".join([*row, *(str(len(indices)) for indices in found)]), "|", flush=True)


if __name__ == "__main__":
    main()
