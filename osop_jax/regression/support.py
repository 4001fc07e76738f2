"""The support that derivatives use: checked by solving on it, and corrected until it holds.

A coefficient that rounding cannot place inside or outside the support stays at zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.smooth import LinearLoss, Logistic
from osop_jax.linalg.gram import gram
from osop_jax.linalg.singular import solve_semidefinite
from osop_jax.linalg.vectors import pick
from osop_jax.regression.objective import Objective

# The first rounds drop every coefficient that changes sign, which is quick but can cycle. Later
# ones stop at the first change, which lowers the objective each time.
_BOLD_ROUNDS = 4
_MAX_ROUNDS = 200
# How much the correlation of columns is assumed to magnify an error, where nothing is solved.
_MAGNIFICATION = 30
# A gradient is exact within this many roundings. Long sums round more, so each round that leaves
# the support as it was doubles the number, a few times.
_GRADIENT_ROUNDINGS = 30
_MAX_DOUBLINGS = 6


class Support(NamedTuple):
    """A solution refined on its support.

    Attributes:
        sign: Of each penalised coefficient in the support, and 0 for all others.
        tied: Whether rounding decided some coefficient's place.
        settled: Whether the signs and the gradients outside the support are those of a solution.
    """

    w: Array
    sign: Array
    tied: Array
    settled: Array


class _Search(NamedTuple):
    """`calm` counts the rounds since the support changed, and `singular` asks for damping."""

    rounds: Array
    calm: Array
    singular: Array
    support: Support


def solve_hessian(
    objective: Objective,
    curvature: Array,
    free: Array,
    b: Array,
    whole_gram: Array | None,
    damping: Array | float = 0.0,
    refined: bool = True,
) -> Array:
    """Solve with the Hessian in the free coefficients, given each sample's weighted curvature.

    `whole_gram` is the loss's Hessian in all coefficients, if that is at hand.
    """
    A = objective.loss.A
    ridge = objective.l2 + damping

    def block(indices: Array) -> Array:
        if whole_gram is None:
            part = gram(A, curvature, indices)
        else:
            part = pick(pick(whole_gram, indices).T, indices)
        return part + jnp.diag(pick(ridge, indices))

    return solve_semidefinite(
        lambda v: A.apply_transpose(curvature * A.apply(v)) + ridge * v,
        b,
        free,
        block=block,
        diagonal=lambda: A.column_squares(curvature) + ridge,
        refined=refined,
    )


def is_in_doubt(objective: Objective, w: Array, gradient: Array, squares: Array) -> Array:
    """Whether the error left in `w` could hide a tie. It takes no product with `A`."""
    norms = _norms(objective, squares)
    outside = jnp.maximum(jnp.abs(gradient) - objective.tau, 0)
    error = jnp.where(w == 0, outside, gradient + objective.tau * jnp.sign(w))
    doubt = max_abs(divide(error, norms)) + _rounding(objective, w, norms)
    return _clearance(objective, w, gradient, norms) <= _MAGNIFICATION * doubt


def verify(
    objective: Objective,
    w: Array,
    first_gradient: Array,
    squares: Array,
    whole_gram: Array | None,
    wanted: Array,
) -> Support:
    """An active-set method from `w`. If the support of `w` holds, it ends after one solve."""
    loss, tau = objective.loss, objective.tau
    norms = _norms(objective, squares)
    penalised = tau > 0

    def correct(search: _Search) -> _Search:
        rounds, calm, singular, (w, sign, _, _) = search
        free = (sign != 0) | ~penalised
        z = loss.A.apply(w)
        # The first round is spared this product, since the solve has made it.
        gradient = when(
            rounds > 0, lambda _: objective.gradient(w, loss.A.apply(w)), first_gradient
        )
        curvature = loss.weights * loss.curvature(z)
        # With dependent columns the objective may fall along their null space. Damping turns that
        # into a long step, which ends where a coefficient leaves.
        damping = jnp.where(singular, epsilon(w) ** 0.5 * norms**2, 0)
        downhill = -(gradient + tau * sign)
        step = solve_hessian(
            objective, curvature, free, downhill, whole_gram, damping, refined=False
        )
        z_next = loss.A.apply(w + step)
        gradient = objective.gradient(w + step, z_next)
        rounding = _rounding(objective, w, norms)
        trusted, model_error = _model_quality(loss, z, z_next)

        crossing = jnp.where(sign * step < 0, divide(-w, step), jnp.inf)
        bold = (rounds < _BOLD_ROUNDS) & ~singular
        length = jnp.where(bold, trusted, jnp.minimum(trusted, jnp.min(crossing)))
        w = w + length * step
        whole = length == 1
        negligible = whole & (sign * w * norms <= rounding)
        leaving = (sign != 0) & ((crossing <= length) | negligible)
        arrived = whole & ~jnp.any(leaving)

        error = max_abs(jnp.where(free, divide(gradient + tau * sign, norms), 0))
        # Twice the level at which a coefficient leaves, so that none goes back and forth.
        entering = arrived & ~free & (jnp.abs(gradient) - tau > (2 * rounding + error) * norms)
        clearance = _clearance(objective, w, gradient, norms)
        noise = (
            _GRADIENT_ROUNDINGS * rounding * 2 ** jnp.minimum(calm, _MAX_DOUBLINGS).astype(w.dtype)
        )
        accurate = (error <= noise) | (~singular & (error <= epsilon(w) ** 0.5 * clearance))
        unchanged = arrived & ~jnp.any(entering)
        tied = clearance <= 2 * rounding + error

        sign = jnp.where(entering, -jnp.sign(gradient), jnp.where(leaving, 0, sign))
        support = Support(jnp.where(leaving, 0, w), sign, tied, unchanged & accurate)
        unexplained = error > noise + 2 * model_error
        singular = jnp.where(singular, ~whole, unexplained)
        rounds = jnp.where(jnp.isfinite(error), rounds + 1, _MAX_ROUNDS)
        return _Search(rounds, jnp.where(unchanged, calm + 1, 0), singular, support)

    def unsettled(search: _Search) -> Array:
        return (search.rounds < _MAX_ROUNDS) & ~search.support.settled

    no = jnp.asarray(False)
    given = Support(w, jnp.where(penalised, jnp.sign(w), 0), no, ~(wanted & jnp.any(penalised)))
    return lax.while_loop(
        unsettled, correct, _Search(jnp.int32(0), jnp.int32(0), no, given)
    ).support


def _model_quality(loss: LinearLoss, z: Array, z_next: Array) -> tuple[Array, Array]:
    """How much of a Newton step is safe, and the error that the quadratic model leaves in the
    gradient of a column of unit norm."""
    if not isinstance(loss, Logistic):
        return jnp.ones((), z.dtype), jnp.zeros((), z.dtype)
    # The logistic loss is near its model only while the predictions change by less than 1.
    reach = max_abs(jnp.where(loss.weights > 0, z_next - z, 0))
    remainder = loss.slope(z_next) - loss.slope(z) - loss.curvature(z) * (z_next - z)
    trusted = jnp.where(reach > 1, divide(jnp.log1p(reach), reach), 1)
    return trusted, jnp.sqrt(loss.weights @ remainder**2 / loss.max_curvature)


def _norms(objective: Objective, squares: Array) -> Array:
    """The root of the Hessian's diagonal, at its largest."""
    return jnp.sqrt(objective.loss.max_curvature * squares + objective.l2)


def _rounding(objective: Objective, w: Array, norms: Array) -> Array:
    """The rounding in the gradient of a column of unit norm: the predictions' and the targets'."""
    loss = objective.loss
    return epsilon(w) * (jnp.linalg.norm(norms * w) + jnp.sqrt(loss.weights @ loss.target**2))


def _clearance(objective: Objective, w: Array, gradient: Array, norms: Array) -> Array:
    """How near any coefficient is to entering or leaving, with columns of unit norm."""
    margin = divide(objective.tau - jnp.abs(gradient), norms, jnp.inf)
    distance = jnp.where(w == 0, margin, jnp.abs(w) * norms)
    return jnp.min(jnp.where(objective.tau > 0, distance, jnp.inf))
