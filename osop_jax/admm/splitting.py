"""ADMM on `φ(x) + ψ(z)` subject to `Ax + Bz = b`, as a map of the variable `λ = ν − γBz`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.newton import differentiable_root
from osop_jax.programs.scaled import ScaledProgram


def weigh(weights: Array | None, v: Array) -> Array:
    """`v` times the weights of the rows, if there are any."""
    return v if weights is None else weights * v


@pytree
class Pair:
    """The second block and the multiplier, with `−Bᵀν ∈ ∂ψ(z)`."""

    z: Array
    Bz: Array
    nu: Array


@pytree
class Point(Pair):
    """A pair with its x-update at the penalty `gamma`.

    Attributes:
        x: `x⁺(z, ν)`.
        r: `Ax + Bz − b`.
        value: `φ(x) + ψ(z)`.
        weights: A factor on the penalty of each row, if the method has such.
    """

    x: Array
    r: Array
    value: Array
    gamma: Array
    weights: Array | None = None

    @property
    def penalties(self) -> Array:
        """The penalty of each row, or of all."""
        return weigh(self.weights, self.gamma)

    @property
    def pair(self) -> Pair:
        return Pair(self.z, self.Bz, self.nu)

    @property
    def variable(self) -> Array:
        """`λ`."""
        return self.nu - self.penalties * self.Bz

    @property
    def residual(self) -> Array:
        """`λ − T(λ)`."""
        return -self.penalties * self.r

    @property
    def multiplier(self) -> Array:
        """The paper's `q`, for which `−Aᵀq ∈ ∂φ(x)`."""
        return self.nu + self.penalties * self.r

    @property
    def envelope(self) -> Array:
        """`F_γ(λ)`, which is minus the augmented Lagrangian."""
        return -self.value - self.r @ (self.nu + self.penalties / 2 * self.r)


class ADMMSplitting:
    """A problem as the ADMM methods see it. It does not change during a solve.

    A factor is whatever the updates need at one penalty. It carries no derivative: the updates are
    differentiated through their optimality conditions.
    """

    @property
    def solves(self) -> tuple[int, int]:
        """The linear solves that an x-update and a z-update count for."""
        raise NotImplementedError

    def weighted(self, weights: Array | None) -> "ADMMSplitting":
        """The splitting in which row `i` has the penalty `γ·weightsᵢ`. None stands for ones."""
        assert weights is None, "This splitting takes no row weights."
        return self

    def natural_penalty(self) -> Array:
        """A penalty that suits the scale of the data."""
        raise NotImplementedError

    def factor(self, gamma: Array) -> Any:
        """The factor for a penalty."""
        raise NotImplementedError

    def start(self, factor: Any, gamma: Array, x: Any, z: Any, y: Any) -> tuple[Point, int]:
        """The first point, from what is known of `(x, z, y)`, and the linear solves it took."""
        raise NotImplementedError

    def z_update(self, factor: Any, gamma: Array, variable: Array, guess: Array) -> Pair:
        """The pair at `λ`: `z` minimises `ψ(z) + ⟨λ, Bz⟩ + γ‖Bz‖²/2`, and `ν = λ + γBz`."""
        raise NotImplementedError

    def x_update(self, factor: Any, gamma: Array, pair: Pair, guess: Array) -> Point:
        """The pair with the `x` that minimises the augmented Lagrangian."""
        raise NotImplementedError

    def pull_back(self, v: Array) -> Array:
        """`Aᵀv`."""
        raise NotImplementedError

    def output(self, point: Point) -> Array:
        """The `x` that the user sees."""
        return point.x

    def magnitude(self, point: Point) -> Array:
        """The size of the terms that add up to `r`, which sets its rounding error."""
        return max_abs(point.Bz)

    def at_rounding(self, point: Point) -> Array:
        """Whether `r` is too small to tell from rounding."""
        # Each term of `r` comes from a solve and a product, and so carries several roundings.
        rounding = 16 * epsilon(point.r) * self.magnitude(point)
        return max_abs(point.r) <= rounding

    def evaluate(self, factor: Any, variable: Array, near: Point) -> Point:
        """One evaluation of `T`, at the penalty of a nearby point."""
        pair = self.z_update(factor, near.gamma, variable, near.z)
        return self.x_update(factor, near.gamma, pair, near.x)

    def evaluate_with_gradient(
        self, factor: Any, variable: Array, near: Point
    ) -> tuple[Point, Array]:
        """That, and `∇F_γ(λ) = −(2J − I)r`. The product with `J = ∂ν/∂λ` is a second solve."""
        pair, jacobian = jax.linearize(
            lambda v: self.z_update(factor, near.gamma, v, near.z), variable
        )
        point = self.x_update(factor, near.gamma, pair, near.x)
        return point, point.r - 2 * jacobian(point.r).nu


def first_positive(*candidates: Any) -> Array:
    """The first of some estimates that is positive and finite, or else 1."""
    chosen = jnp.ones_like(candidates[0])
    for candidate in reversed(candidates):
        usable = jnp.isfinite(candidate) & (candidate > 0)
        chosen = jnp.where(usable, candidate, chosen)
    return chosen


# On quadratics the best fixed penalty is of the order of the curvature. The factor is a choice.
_PENALTY_OVER_CURVATURE = 10


@pytree
class QPSplitting(ADMMSplitting):
    """`ψ(z) = ½zᵀQz + qᵀz`, `φ` the indicator of `[lower, upper]`, and the constraint `Cz = x`.

    On a problem in standard form this is the paper's split, with the sign of `x − z` reversed.
    """

    qp: ScaledProgram

    @property
    def solves(self) -> tuple[int, int]:
        return 0, 1

    def natural_penalty(self) -> Array:
        """A multiple of `tr Q / tr CᵀC`; for a linear program, the cost over the bounds."""
        qp = lax.stop_gradient(self.qp)
        columns, rows, cost = qp.scaling
        curvature = cost * jnp.mean(columns**2 * qp.solver.Q.diagonal())
        # The 1 is for the rows of the bounds, since `C = [A; I]`.
        gain = 1 + jnp.mean(columns**2 * qp.solver.A.column_squares(rows**2))
        bounds = jnp.nan_to_num(jnp.stack([qp.lower, qp.upper]), posinf=0, neginf=0)
        slope = jnp.linalg.norm(qp.q) / jnp.sqrt(gain)
        size = jnp.linalg.norm(jnp.max(jnp.abs(bounds), axis=0))
        by_curvature = _PENALTY_OVER_CURVATURE * curvature / gain
        return first_positive(by_curvature, divide(slope, size), slope)

    def factor(self, gamma: Array) -> Any:
        return lax.stop_gradient(self.qp).factor(0.0, lax.stop_gradient(gamma))

    def start(self, factor: Any, gamma: Array, x: Any, z: Any, y: Any) -> tuple[Point, int]:
        """`z = x`, and `ν = y` but for the multipliers of the bounds, which make it stationary."""
        qp = self.qp
        x = jnp.zeros_like(qp.q) if x is None else x
        y = jnp.zeros_like(qp.lower) if y is None else jnp.asarray(y)
        shortfall = -qp.hessian(x) - qp.q - qp.adjoint(y)
        nu = y.at[-x.size :].add(shortfall)
        return self.x_update(factor, gamma, Pair(x, qp.rows(x), nu), y), 0

    def z_update(self, factor: Any, gamma: Array, variable: Array, guess: Array) -> Pair:
        qp = self.qp

        def stationarity(z: Array) -> Array:
            gradient = qp.hessian(z) + qp.q
            nu = variable + gamma * qp.rows(z)
            return gradient + qp.adjoint(nu)

        def find(near: Array) -> Array:
            return qp.solve(factor, -qp.q, -variable / gamma, near)[0]

        def invert(_: Any, b: Array) -> Array:
            return qp.solve(factor, b, jnp.zeros_like(qp.lower))[0]

        z = differentiable_root(stationarity, guess, find, invert)
        Cz = qp.rows(z)
        return Pair(z, Cz, variable + gamma * Cz)

    def x_update(self, factor: Any, gamma: Array, pair: Pair, guess: Array) -> Point:
        x = self.qp.project(pair.Bz + pair.nu / gamma)
        # Stationarity, Qz + q + Cᵀν = 0, spares the product with Q.
        value = (self.qp.q @ pair.z - pair.nu @ pair.Bz) / 2
        return Point(pair.z, pair.Bz, pair.nu, x, pair.Bz - x, value, gamma)

    def pull_back(self, v: Array) -> Array:
        """An equality row has no variable of its own in `x`."""
        return jnp.where(self.qp.lower == self.qp.upper, 0, -v)

    def output(self, point: Point) -> Array:
        return point.x[-point.z.size :]
