"""Forward-backward and Douglas-Rachford splitting of `f + g`.

In the paper's notation both make two points: `p`, which is `x` or `prox_γf(x)`, and
`q = prox_γg(p − γ∇f(p))`. Then `x − T(x) = p − q`, and both envelopes are one formula in `p`.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.moreau import moreau_envelope
from osop_jax.core.arrays import epsilon
from osop_jax.functions.base import Function


@pytree
class Point:
    """One evaluation of the splitting operator `T`, on flat vectors.

    Attributes:
        x: Where `T` was evaluated.
        residual: `x − T(x)`.
        output: `q(x)`, the estimate of the solution.
        gradient: `∇f(p(x))`.
        smooth_value: `f(p(x))`.
        envelope: `F_γ(x)`; infinite if the point is still to be evaluated.
        gamma: The step size.
    """

    x: Array
    residual: Array
    output: Array
    gradient: Array
    smooth_value: Array
    envelope: Array
    gamma: Array

    @classmethod
    def pending(cls, x: Array, gamma: Array) -> Self:
        """A point that is still to be evaluated. Any method's next probe is `x`, and is kept."""
        zero = jnp.zeros_like(x)
        return cls(x, zero, x, zero, jnp.zeros_like(gamma), jnp.full_like(gamma, jnp.inf), gamma)

    @property
    def is_pending(self) -> Array:
        return ~jnp.isfinite(self.envelope)

    @property
    def noise(self) -> Array:
        """How far rounding may have moved the envelope, cancellation inside `f` included."""
        size = jnp.abs(self.smooth_value) + jnp.abs(self.envelope - self.smooth_value)
        # Ten roundings for the sums. Terms that cancel are about as large as L‖x‖².
        return epsilon(size) * (10 * size + self.output @ self.output / self.gamma)


def envelope_change(old: Point, new: Point) -> Array:
    """`F_γ(new) − F_γ(old)`, or NaN if `new` is outside the domain.

    Once that sinks below rounding, the trapezoid rule on the residuals stands in for it. Those stay
    accurate far longer.
    """
    difference = new.envelope - old.envelope
    # The envelope's gradient is the residual over γ, pulled back through `p − γ∇f(p)`.
    move = (new.output - old.output) + (new.residual - old.residual)
    move -= old.gamma * (new.gradient - old.gradient)
    trapezoid = (old.residual + new.residual) @ move / (2 * old.gamma)
    change = jnp.where(jnp.abs(difference) < old.noise, trapezoid, difference)
    return jnp.where(new.is_pending, jnp.nan, jnp.where(old.is_pending, -jnp.inf, change))


@pytree
class Splitting:
    """A problem as a method sees it. It does not change during a solve.

    Attributes:
        gamma: The first step size.
        guard: How a step that is too long gets caught: "descent" if `f` has no known Lipschitz
            constant, "secant" if that is an estimate, and None if the step is to be trusted.
    """

    f: Function
    g: Function
    gamma: Array
    guard: str | None = static(default=None)

    def first_half(self, x: Array, gamma: Array) -> tuple[Array, Array, Array]:
        """`p(x)`, with the value and the gradient of `f` there."""
        raise NotImplementedError

    def variable_for(self, solution: Array) -> Array:
        """The `x` for which `p(x)` is the given point."""
        raise NotImplementedError

    def restart_from(self, point: Point, gamma: Array) -> Array:
        """The `x` from which to go on from `point`, at the new step size `gamma`."""
        return point.output

    def factored(self) -> Self:
        """This splitting, ready for many evaluations."""
        return dataclasses.replace(self, g=self.g.factor(self.gamma))

    def evaluate(self, x: Array, gamma: Array) -> Point:
        """One evaluation of `T`."""
        p, value, gradient = self.first_half(x, gamma)
        q, penalty = self.g.prox_and_value(p - gamma * gradient, gamma)
        return _point(x, p, q, value, gradient, penalty, gamma)

    def envelope(self, x: Array, gamma: Array) -> tuple[Array, Point]:
        """One evaluation of `T`, in the form that `jax.grad` with `has_aux` differentiates."""
        p, value, gradient = self.first_half(x, gamma)
        moreau, (q, penalty) = moreau_envelope(self.g, gamma, p - gamma * gradient)
        if x.dtype == jnp.float32:  # There the square of a large gradient overflows.
            descent = (gamma * gradient) @ gradient / 2
        else:
            descent = gamma / 2 * (gradient @ gradient)
        envelope = value - descent + moreau
        return envelope, _point(x, p, q, value, gradient, penalty, gamma)


def _point(
    x: Array, p: Array, q: Array, value: Array, gradient: Array, penalty: Array, gamma: Array
) -> Point:
    residual = p - q
    envelope = value + penalty + residual @ (residual / (2 * gamma) - gradient)
    return Point(x, residual, q, gradient, value, envelope, gamma)


@pytree
class ForwardBackward(Splitting):
    def first_half(self, x: Array, gamma: Array) -> tuple[Array, Array, Array]:
        return x, *self.f.value_and_grad(x)

    def variable_for(self, solution: Array) -> Array:
        return solution


@pytree
class DouglasRachford(Splitting):
    def first_half(self, x: Array, gamma: Array) -> tuple[Array, Array, Array]:
        p, value = self.f.prox_and_value(x, gamma)
        return p, value, (x - p) / gamma

    def variable_for(self, solution: Array) -> Array:
        return solution + self.gamma * self.f.value_and_grad(solution)[1]

    def restart_from(self, point: Point, gamma: Array) -> Array:
        return point.output + point.residual + gamma * point.gradient

    def factored(self) -> Self:
        return dataclasses.replace(super().factored(), f=self.f.factor(self.gamma))
