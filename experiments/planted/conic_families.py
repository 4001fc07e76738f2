"""Conic programs whose status and solution are known by construction, made in NumPy alone."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm

from osop_jax import Cones, Status

FAMILIES = {
    "non-negative": Cones(zero=2, nonnegative=14),
    "second-order": Cones(zero=1, nonnegative=2, second_order=[3, 4, 6]),
    "semidefinite": Cones(zero=1, psd=[3, 4]),
    "exponential": Cones(zero=1, nonnegative=3, exponential=4),
    "dual exponential": Cones(zero=1, nonnegative=3, dual_exponential=4),
    "power": Cones(zero=1, power=[0.3, 0.5, 0.9, -0.2, -0.6]),
    "mixed": Cones(1, 2, [3], [2], 1, 1, [0.4]),
}
KINDS = {
    "linear": Status.SOLVED,
    "quadratic": Status.SOLVED,
    "infeasible": Status.PRIMAL_INFEASIBLE,
    "unbounded": Status.DUAL_INFEASIBLE,
}
SETTINGS: dict[str, dict[str, float]] = {
    "plain": {},
    "spread 4": {"spread": 4},
    "margin 1e-4": {"margin": 1e-4},
    "inside 1": {"inside": 1},
    "inside 2": {"inside": 2},
    "inside 4": {"inside": 4},
    "all 2": {"spread": 2, "inside": 2, "margin": 1e-4},
    "all 4": {"spread": 4, "inside": 4, "margin": 1e-4},
}


class Planted(NamedTuple):
    """The data of a program, and a solution with its value if it has one."""

    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    value: np.ndarray


def _boundary_pair(rng: np.random.Generator, kind: str, parameter: Any) -> Sequence[np.ndarray]:
    """A point on a cone's boundary, the normal of the dual cone there, and a point inside both."""
    if kind == "second_order":
        axis = rng.normal(size=parameter - 1)
        axis /= np.linalg.norm(axis)
        return np.r_[1, axis], np.r_[1, -axis], np.r_[1, 0 * axis]
    if kind == "psd":
        U = np.linalg.qr(rng.normal(size=(parameter, parameter)))[0]
        values = rng.uniform(0.5, 2, parameter)
        in_slack = np.arange(parameter) < rng.integers(1, max(parameter, 2))
        i, j = np.triu_indices(parameter)
        matrices = (
            U * (values * in_slack) @ U.T,
            U * (values * ~in_slack) @ U.T,
            np.eye(parameter),
        )
        return [matrix[i, j] * np.where(i == j, 1, np.sqrt(2)) for matrix in matrices]
    if kind == "exponential":
        r = rng.uniform(-1.5, 1.5)
        pair = np.array([r, 1, np.exp(r)]), np.array([-1, r - 1, np.exp(-r)])
        inside = np.array([-1, 0.6, 1.3])
    else:
        alpha = abs(parameter)
        x, y = rng.uniform(0.5, 2, 2)
        z = x**alpha * y ** (1 - alpha)
        sign = rng.choice([-1, 1])
        pair = np.array([x, y, sign * z]), np.array([alpha * z / x, (1 - alpha) * z / y, -sign])
        inside = np.array([1.0, 1, 0])
    return *(pair if parameter > 0 else pair[::-1]), inside


def _curved(cones: Cones) -> list[tuple[str, Any]]:
    """The kind and the parameter of each curved cone. A negative one means the dual."""
    return [
        *(("second_order", size) for size in cones.second_order),
        *(("psd", order) for order in cones.psd),
        *[("exponential", 1)] * cones.exponential,
        *[("exponential", -1)] * cones.dual_exponential,
        *(("power", exponent) for exponent in cones.power),
    ]


def complementary(rng: np.random.Generator, cones: Cones) -> Iterator[np.ndarray]:
    """A strictly complementary `s` and `y`, and a point inside the cones and their duals."""
    blocks = [(np.zeros(cones.zero), rng.normal(size=cones.zero), np.zeros(cones.zero))]
    active = rng.random(cones.nonnegative) < 0.5
    sizes = rng.uniform(0.5, 2, cones.nonnegative)
    blocks.append((sizes * ~active, sizes * active, np.ones(cones.nonnegative)))
    for kind, parameter in _curved(cones):
        s, y, inside = _boundary_pair(rng, kind, parameter)
        case = rng.integers(6)
        if case == 0:
            s, y = s + inside, 0 * y
        elif case == 1:
            s, y = 0 * s, y + inside
        blocks.append((rng.uniform(0.5, 2) * s, rng.uniform(0.5, 2) * y, inside))
    return map(np.concatenate, zip(*blocks, strict=True))


class Units(NamedTuple):
    """A scaling, which takes `A` to `rows @ A * columns` and the objective to `cost` times it."""

    rows: np.ndarray
    columns: np.ndarray
    cost: float

    def scaled(self, Q: Any, q: Any, A: Any, b: Any) -> tuple[np.ndarray, ...]:
        """The data in these units."""
        rows, columns, cost = self
        return (
            cost * columns[:, None] * Q * columns,
            cost * columns * q,
            rows @ A * columns,
            rows @ b,
        )

    def unscaled(self, Q: Any, q: Any, A: Any, b: Any) -> tuple[np.ndarray, ...]:
        """The inverse of `scaled`."""
        return Units(np.linalg.inv(self.rows), 1 / self.columns, 1 / self.cost).scaled(Q, q, A, b)


def _margins(rng: np.random.Generator, cones: Cones, margin: float) -> tuple[np.ndarray, ...]:
    """Factors that shrink a quarter of the cones' slacks, and a quarter of their multipliers."""
    shrunk = rng.integers(4, size=cones.block_count)[cones.blocks]
    return np.where(shrunk == 0, margin, 1), np.where(shrunk == 1, margin, 1)


def planted(cones: Cones, kind: str, seed: int, n: int = 8, **keywords: Any) -> Planted:
    """A program of one of the `KINDS`. The keywords are those of `planted_with_units`."""
    return planted_with_units(cones, kind, seed, n, **keywords)[0]


def planted_with_units(
    cones: Cones,
    kind: str,
    seed: int,
    n: int = 8,
    spread: float = 0.0,
    inside: float = 0.0,
    margin: float = 1.0,
    member: int = 0,
) -> tuple[Planted, Units]:
    """A program of one of the `KINDS`, and the scaling that it was given.

    Args:
        spread: Each cone, each variable and the objective is scaled by up to this power of ten.
        inside: The parts of each cone are scaled against each other by up to this power of ten.
        margin: The factor on some slacks and multipliers, and on the slope along a ray.
        member: The members of one seed share `Q` and `A`.
    """
    rng = np.random.default_rng(seed)
    s, y, centre = complementary(rng, cones)
    A = rng.normal(size=(cones.size, n))
    x = rng.normal(size=n)
    own = np.random.default_rng([seed, member, 1])
    if member:
        s, y, _ = complementary(own, cones)
        x = own.normal(size=n)
    on_slacks, on_multipliers = _margins(own, cones, margin)
    s, y = on_slacks * s, on_multipliers * y
    root = rng.normal(size=(n // 2 + 1, n)) * (kind == "quadratic" or seed % 2 * (kind != "linear"))
    ray_s, ray_y, _ = complementary(rng, cones)
    if kind == "infeasible":
        ray_y += centre * (seed % 3 == 0 or not ray_y.any())
        A -= np.outer(ray_y, ray_y @ A) / (ray_y @ ray_y)
    if kind == "unbounded":
        ray_x = rng.normal(size=n)
        A -= np.outer(A @ ray_x + ray_s, ray_x) / (ray_x @ ray_x)
        root -= np.outer(root @ ray_x, ray_x) / (ray_x @ ray_x)
        s = s + centre
    Q = root.T @ root
    b = A @ x + s
    q = -Q @ x - A.T @ y
    if kind == "infeasible":
        b -= ray_y * (b @ ray_y + margin * np.linalg.norm(ray_y)) / (ray_y @ ray_y)
    if kind == "unbounded":
        q -= ray_x * (q @ ray_x + margin * np.linalg.norm(ray_x)) / (ray_x @ ray_x)

    on_cones = 10 ** rng.uniform(-spread, spread, cones.block_count)[cones.blocks]
    columns = 10 ** rng.uniform(-spread, spread, n)
    cost = 10 ** rng.uniform(-spread, spread)
    rows = on_cones[:, None] * expm(inside * np.log(10) * _generator(rng, cones))
    units = Units(rows, columns, cost)
    solution = x / columns, rows @ s, cost * np.linalg.solve(rows.T, y)
    return Planted(*units.scaled(Q, q, A, b), *solution, cost * (x @ Q @ x / 2 + q @ x)), units


def _generator(rng: np.random.Generator, cones: Cones) -> np.ndarray:
    """A `G` such that `exp(tG)` maps each cone onto itself, and scales its inside by up to e^±t."""
    blocks = [np.zeros((cones.zero + cones.nonnegative,) * 2)]
    for kind, parameter in _curved(cones):
        if kind == "second_order":  # A hyperbolic rotation, as between the sides of `uv ≥ ‖x‖²`.
            G = np.zeros((parameter, parameter))
            G[0, 1] = G[1, 0] = rng.uniform(-1, 1)
        elif kind == "psd":  # `DXD`
            logarithms = rng.uniform(-1, 1, parameter)
            G = np.diag(sum(logarithms[index] for index in np.triu_indices(parameter)))
        elif kind == "exponential":  # `(x + y·log c, y, cz)`
            G = rng.uniform(-1, 1) * np.array([[0, 1, 0], [0, 0, 0], [0, 0, 1]])
        else:
            x, y = rng.uniform(-1, 1, 2)
            G = np.diag([x, y, abs(parameter) * x + (1 - abs(parameter)) * y])
        blocks.append(G if parameter > 0 else -G.T)
    return block_diag(*blocks)


class Moving(NamedTuple):
    """A program whose solution moves by `dx` and `dy` as `q` and `b` move by `dq` and `db`."""

    Q: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    dq: np.ndarray
    db: np.ndarray
    x: np.ndarray
    dx: np.ndarray
    dy: np.ndarray
    units: Units


def moving(
    cones: Cones,
    seed: int,
    spread: float = 0.0,
    inside: float = 0.0,
    margin: float = 1.0,
    member: int = 0,
) -> Moving:
    """A program with one solution, one set of multipliers and a known derivative.

    The arguments are those of `planted_with_units`.
    """
    rng = np.random.default_rng(seed)
    n = cones.size
    s, y, _ = complementary(rng, cones)
    on_slacks, on_multipliers = _margins(rng, cones, margin)
    A = np.linalg.qr(rng.normal(size=(n, n)))[0] * rng.uniform(0.5, 2, n)
    root = rng.normal(size=(n, n))
    Q = root.T @ root / n + np.eye(n) / 2
    x, dx = rng.normal(size=(2, n))
    if member:
        own = np.random.default_rng([seed, member])
        s, y, _ = complementary(own, cones)
        x, dx = own.normal(size=(2, n))
    # The pair stays complementary if each is scaled, or if both follow an automorphism.
    G = _generator(rng, cones)
    growth = rng.normal(size=(2, cones.block_count))[:, cones.blocks]
    ds = G @ (on_slacks * s) + growth[0] * s
    dy = -G.T @ (on_multipliers * y) + growth[1] * y
    s, y = on_slacks * s, on_multipliers * y

    rows = expm(inside * np.log(10) * _generator(rng, cones))
    rows *= 10 ** rng.uniform(-spread, spread, cones.block_count)[cones.blocks]
    columns = 10 ** rng.uniform(-spread, spread, n)
    cost = 10 ** rng.uniform(-spread, spread)
    units = Units(rows, columns, cost)
    data = units.scaled(Q, -Q @ x - A.T @ y, A, A @ x + s)
    _, dq, _, db = units.scaled(Q, -Q @ dx - A.T @ dy, A, A @ dx + ds)
    dy = cost * np.linalg.solve(rows.T, dy)
    return Moving(*data, dq, db, x / columns, dx / columns, dy, units)


def stacked(programs: Iterable[Any]) -> Any:
    """Programs of one shape as one batch."""
    programs = list(programs)
    return type(programs[0])(*map(np.stack, zip(*programs, strict=True)))
