"""ADMM on `φ(x) + ψ(z)` subject to `Ax + Bz = b`, as a map of the variable `λ = ν − γBz`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import epsilon, max_abs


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
