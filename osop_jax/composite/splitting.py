"""Forward-backward and Douglas-Rachford splitting of `f + g`, and their envelopes.

In the paper's notation both make two points: `p`, which is `x` or `prox_γf(x)`, and
`q = prox_γg(p − γ∇f(p))`. Then `x − T(x) = p − q`, and both envelopes are one formula in `p`.
"""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import moving_part, pytree, static
from osop_jax.core.arrays import epsilon
from osop_jax.core.options import number
from osop_jax.functions.base import Function, full_precision
from osop_jax.functions.flattening import flatten_functions, flatten_problem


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
        # Ten roundings for the sums. CompositeView that cancel are about as large as L‖x‖².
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


def _moreau(g: Function, gamma: Array, v: Array) -> tuple[Array, tuple[Array, Array]]:
    point, value = g.prox_and_value(v, gamma)
    return value + jnp.sum((v - point) ** 2) / (2 * gamma), (point, value)


moreau_envelope = jax.custom_jvp(_moreau)
"""`g_γ(v)` for a bound function and a vector, with the prox and the value of `g` there.

The derivative that acts on this call sees those two as constants. An enclosing one does not.
"""


# JAX may trace this rule after the caller has left its own setting.
@full_precision
def _moreau_derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    g, gamma, v = primals
    envelope, found = _moreau(g, gamma, v)
    slope = (v - found[0]) / gamma
    change = jnp.zeros_like(envelope)
    for v_dot in moving_part(v, tangents[2])[2]:
        change += slope @ v_dot
    for gamma_dot in moving_part(gamma, tangents[1])[2]:
        change -= slope @ slope / 2 * gamma_dot
    rebuild, data, data_dot = moving_part(g, tangents[0])
    if data:  # A set shows its data through its projection alone, so this term does need the prox.
        change += jax.jvp(lambda d: _moreau(rebuild(d), gamma, v)[0], (data,), (data_dot,))[1]
    return (envelope, found), (change, jax.tree.map(jnp.zeros_like, found))


moreau_envelope.defjvp(_moreau_derivative, symbolic_zeros=True)


@pytree
class CompositeView:
    """What a problem offers a method: a smooth `f` and a proximable `g`, on flat vectors.

    Attributes:
        step_may_grow: False where the curvature has a known bound, which a longer step would break.
    """

    f: Function
    g: Function
    step_may_grow: bool = static()


@pytree
class Estimate:
    """A method's candidate `x`, with whatever the method knows of it.

    Attributes:
        splitting, evaluation: The operator `T`, and the evaluation of it whose output is `x`.
        predictions, value: For a regression, `Ax` and the objective.
    """

    x: Array
    splitting: Splitting | None = None
    evaluation: Point | None = None
    predictions: Array | None = None
    value: Array | None = None


def moreau(g: Any, gamma: Any, x: Any) -> Array:
    """The Moreau envelope `g_γ(x) = min_u g(u) + ‖u − x‖² / (2γ)`.

    Its gradient in `x` is `(x − prox_γg(x)) / γ`, found without differentiating the prox.

    Example:
        >>> import jax, osop_jax as osop
        >>> float(jax.grad(osop.moreau, argnums=2)(osop.functions.l1(1.0), 0.5, 3.0))
        1.0
    """
    x, (flat,) = flatten_functions(x, "x", g=g)
    vector = flat.layout.flatten(x)
    with jax.default_matmul_precision("highest"):
        return moreau_envelope(flat, _step(gamma, vector), vector)[0]


def fbe(f: Any, g: Any, gamma: Any, x: Any) -> Array:
    """The forward-backward envelope `f(x) − γ‖∇f(x)‖²/2 + g_γ(x − γ∇f(x))`.

    For `γ < 1/L` it has the minimum and the minimisers of `f + g`. `jax.grad` of it is exact, in
    `x`, `gamma` and the functions' data.
    """
    return _envelope(ForwardBackward, f, g, gamma, x)


def dre(f: Any, g: Any, gamma: Any, x: Any) -> Array:
    """The Douglas-Rachford envelope `f_γ(x) − γ‖∇f_γ(x)‖² + g_γ(x − 2γ∇f_γ(x))`.

    For `γ < 1/L` it has the minimum of `f + g`, and `prox_γf` maps its minimisers to solutions.
    `jax.grad` of it is exact, in `x`, `gamma` and the functions' data.
    """
    return _envelope(DouglasRachford, f, g, gamma, x)


def _envelope(kind: type[Splitting], f: Any, g: Any, gamma: Any, x: Any) -> Array:
    x, f, g = flatten_problem(f, g, x, "x")
    vector = f.layout.flatten(x)
    step = _step(gamma, vector)
    with jax.default_matmul_precision("highest"):
        return kind(f, g, step).envelope(vector, step)[0]


def _step(gamma: Any, like: Array) -> Array:
    return jnp.asarray(number(gamma, "gamma", above=True), like.dtype)
