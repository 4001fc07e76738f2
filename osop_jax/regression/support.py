"""The support that derivatives use: checked by solving on it, and corrected until it holds.

A coefficient that rounding cannot place inside or outside the support stays at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.linalg.singular import solve_semidefinite
from osop_jax.linalg.vectors import pick
from osop_jax.regression.blocks import Grouped
from osop_jax.regression.objective import Objective
from osop_jax.regression.outputs import Curvature, Outputs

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
        sign: The direction of each penalised block in the support, and 0 for all others.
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


class Hessian(NamedTuple):
    """The objective's, at coefficients `w` on a support whose directions are `sign`.

    Attributes:
        whole_gram: The loss's part in all coefficients, if that is at hand.
    """

    objective: Objective
    curvature: Curvature
    w: Array
    sign: Array
    whole_gram: Array | None

    def of_penalty(self, v: Array) -> Array:
        """The product with the part that comes from curved or concave norms."""
        return jax.jvp(lambda w: self.objective.pull(w, self.sign), (self.w,), (v,))[1]

    def solve(
        self, free: Array, b: Array, damping: Array | float = 0.0, refined: bool = True
    ) -> Array:
        """Solve in the free coefficients."""
        objective, curvature = self.objective, self.curvature
        A = objective.loss.A
        ridge = objective.l2 + damping
        is_flat = objective.is_piecewise_linear

        def product(v: Array) -> Array:
            smooth = A.apply_transpose(curvature.times(A.apply(v))) + ridge * v
            return smooth if is_flat else smooth + self.of_penalty(v)

        def block(indices: Array) -> Array:
            if self.whole_gram is None:
                part = curvature.gram(A, indices)
            else:
                part = pick(pick(self.whole_gram, indices).T, indices)
            return part + jnp.diag(pick(ridge, indices))

        def diagonal() -> Array:
            smooth = curvature.column_squares(A) + ridge
            across = divide(objective.tau * (1 - self.sign**2), objective.blocks.norms(self.w))
            return smooth if is_flat else smooth + across

        has_blocks = is_flat and not isinstance(A, Outputs)
        given = block if has_blocks else None
        x = solve_semidefinite(product, b, free, block=given, diagonal=diagonal, refined=refined)
        if objective.concave is None or not refined:
            return x
        # At a saddle that solve leaves out the directions in which the objective falls.
        left, whole = (
            max_abs(jnp.where(free, divide(v, jnp.sqrt(diagonal())), 0))
            for v in (product(x) - b, b)
        )
        return jnp.where(left <= epsilon(b) ** 0.4 * whole, x, jnp.nan)


def is_in_doubt(objective: Objective, w: Array, gradient: Array, squares: Array) -> Array:
    """Whether the error left in `w` could hide a tie. It takes no product with `A`."""
    norms = _norms(objective, squares)
    error = objective.blocks.least_subgradient(w, gradient, objective.tangent_at(w).tau)
    doubt = max_abs(divide(error, norms)) + _rounding(objective, w, norms)
    return _clearance(objective, w, gradient, norms) <= _MAGNIFICATION * doubt


def verify(
    objective: Objective,
    w: Array,
    squares: Array,
    whole_gram: Array | None,
    wanted: Array,
) -> Support:
    """An active-set method from `w`. If the support of `w` holds, it ends after one solve."""
    loss, tau, blocks = objective.loss, objective.tau, objective.blocks
    norms = _norms(objective, squares)
    penalised = tau > 0

    def correct(search: _Search) -> _Search:
        rounds, calm, singular, (w, sign, _, _) = search
        inside = blocks.norms(sign) != 0
        free = inside | ~penalised
        z = loss.A.apply(w)
        gradient = objective.gradient(w, z)
        hessian = Hessian(objective, Curvature.of(loss, z), w, sign, whole_gram)
        # With dependent columns the objective may fall along their null space. Damping turns that
        # into a long step, which ends where a coefficient leaves.
        damping = jnp.where(singular, epsilon(w) ** 0.5 * norms**2, 0)
        pull = objective.pull(w, sign)
        step = hessian.solve(free, -(gradient + pull), damping, refined=False)
        z_next = loss.A.apply(w + step)
        gradient = objective.gradient(w + step, z_next)
        rounding = _rounding(objective, w, norms)
        trusted, model_error = _model_quality(loss, hessian.curvature, z, z_next)
        pull_next = objective.pull(w + step, sign)
        if not objective.is_piecewise_linear:
            model_error += max_abs(divide(pull_next - pull - hessian.of_penalty(step), norms))

        outward = blocks.sums(sign * step)
        crossing = jnp.where(outward < 0, divide(-blocks.sums(sign * w), outward), jnp.inf)
        bold = (rounds < _BOLD_ROUNDS) & ~singular
        length = jnp.where(bold, trusted, jnp.minimum(trusted, jnp.min(crossing)))
        w = w + length * step
        whole = length == 1
        negligible = whole & (blocks.sums(sign * w) * blocks.along(norms, w) <= rounding)
        leaving = inside & ((crossing <= length) | negligible)
        arrived = whole & ~jnp.any(leaving)

        error = max_abs(jnp.where(free, divide(gradient + pull_next, norms), 0))
        excess = blocks.norms(gradient) - tau
        scales = blocks.along(norms, gradient)
        # Twice the level at which a coefficient leaves, so that none goes back and forth.
        entering = arrived & ~free & (excess > (2 * rounding + error) * scales)
        clearance = _clearance(objective, w, gradient, norms)
        noise = (
            _GRADIENT_ROUNDINGS * rounding * 2 ** jnp.minimum(calm, _MAX_DOUBLINGS).astype(w.dtype)
        )
        accurate = (error <= noise) | (~singular & (error <= epsilon(w) ** 0.5 * clearance))
        unchanged = arrived & ~jnp.any(entering)
        tied = clearance <= 2 * rounding + error

        kept = jnp.where(inside & ~leaving, blocks.turned(w, sign), 0)
        sign = jnp.where(entering, -blocks.directions(gradient), kept)
        if isinstance(blocks, Grouped):  # Its curvature at zero is infinite, so it starts outside.
            w = jnp.where(entering, sign * divide(excess, scales**2), w)
        support = Support(jnp.where(leaving, 0, w), sign, tied, unchanged & accurate)
        unexplained = error > noise + 2 * model_error
        singular = jnp.where(singular, ~whole, unexplained)
        rounds = jnp.where(jnp.isfinite(error), rounds + 1, _MAX_ROUNDS)
        return _Search(rounds, jnp.where(unchanged, calm + 1, 0), singular, support)

    def unsettled(search: _Search) -> Array:
        return (search.rounds < _MAX_ROUNDS) & ~search.support.settled

    no = jnp.asarray(False)
    given = Support(
        w, jnp.where(penalised, blocks.directions(w), 0), no, ~(wanted & jnp.any(penalised))
    )
    return lax.while_loop(
        unsettled, correct, _Search(jnp.int32(0), jnp.int32(0), no, given)
    ).support


def _model_quality(
    loss: RegressionLoss, curvature: Curvature, z: Array, z_next: Array
) -> tuple[Array, Array]:
    """How much of a Newton step is safe, and the error that the quadratic model leaves in the
    gradient of a column of unit norm."""
    if loss.is_quadratic:
        return jnp.ones((), z.dtype), jnp.zeros((), z.dtype)
    # A loss of exponentials is near its model only while the predictions change by less than 1.
    reach = max_abs(jnp.where(loss.weights > 0, z_next - z, 0))
    remainder = (
        loss.slope(z_next) - loss.slope(z) - divide(curvature.times(z_next - z), loss.weights)
    )
    trusted = jnp.where(reach > 1, divide(jnp.log1p(reach), reach), 1)
    return trusted, jnp.sqrt(loss.weights @ remainder**2 / loss.typical_curvature)


def _norms(objective: Objective, squares: Array) -> Array:
    """The root of the Hessian's diagonal, at the loss's typical curvature."""
    return jnp.sqrt(objective.loss.typical_curvature * squares + objective.l2)


def _rounding(objective: Objective, w: Array, norms: Array) -> Array:
    """The rounding in the gradient of a column of unit norm: the predictions' and the targets'."""
    loss = objective.loss
    targets = loss.weights @ loss.target**2 / loss.typical_curvature
    return epsilon(w) * (jnp.linalg.norm(norms * w) + jnp.sqrt(targets))


def _clearance(objective: Objective, w: Array, gradient: Array, norms: Array) -> Array:
    """How near any block is to entering or leaving, with columns of unit norm."""
    blocks = objective.blocks
    margin = divide(objective.tau - blocks.norms(gradient), blocks.along(norms, gradient), jnp.inf)
    sizes = blocks.norms(w)
    distance = jnp.where(sizes == 0, margin, sizes * blocks.along(norms, w))
    return jnp.min(jnp.where(objective.tau > 0, distance, jnp.inf))
