"""The Lasso with complex data, whose penalty is on the moduli.

Methods see the real and imaginary parts of the coefficients as one real vector. An intercept is
eliminated by centring the columns and the targets.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.problem import Composite
from osop_jax.composite.splitting import CompositeView, Estimate
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, divide, epsilon, max_abs
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Status
from osop_jax.functions.entrywise import ElasticNet, soft_threshold
from osop_jax.functions.flattening import Flat
from osop_jax.functions.points import layout_of
from osop_jax.functions.quadratics import scale_rows
from osop_jax.functions.smooth import LeastSquares
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.matrices import RealForm, from_parts, to_parts, twice
from osop_jax.regression.objective import FLOAT32_ACCEPTABLE, Fit, Objective
from osop_jax.regression.problem import RegressionSolution, penalty_fault, weights_fault

# A coefficient is in doubt if it is within this many of the largest errors of its threshold.
_DOUBT = 10


@pytree
class _Standardised(Matrix):
    """The columns of `A`, less their `means` and over their `scales`."""

    A: Matrix
    means: Array
    scales: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.A.shape

    @property
    def dtype(self) -> np.dtype:
        return self.A.dtype

    def apply(self, x: Array) -> Array:
        x = scale_rows(1 / self.scales, x)
        return self.A.apply(x) - (self.means @ x)[None]

    def apply_transpose(self, y: Array) -> Array:
        centred = self.A.apply_transpose(y) - scale_rows(
            self.means, jnp.sum(y, axis=0, keepdims=True)
        )
        return scale_rows(1 / self.scales, centred)


@pytree
class _OnModuli(Objective):
    """An objective of complex coefficients, whose loss is that of their parts."""

    def gradient(self, w: Array, z: Array) -> Array:
        return (
            from_parts(self.loss.A.apply_transpose(self.loss.weights * self.loss.slope(z)))
            + self.l2 * w
        )

    def fit(self, parts: Array, squares: Array) -> Fit:
        w = from_parts(parts)
        z = self.loss.A.apply(parts)
        return self.examine(w, z, self.value(w, z), squares)

    @property
    def terms(self) -> tuple[Any, Flat]:
        """The loss and the penalty, as functions of the parts."""
        example = jax.ShapeDtypeStruct(self.tau.shape, np.result_type(self.tau.dtype, np.complex64))
        return self.loss, Flat(ElasticNet(self.tau, self.l2), layout_of(example, self.tau.dtype))


@pytree
class _Columns:
    """The columns' means, the scales that they are divided by, and their squared norms then."""

    means: Array
    scales: Array
    squares: Array


@pytree
class ComplexRegression(Problem):
    """The arguments of `solve_lasso`, with `A` and `target` complex.

    Attributes:
        rescales: Whether methods see columns of unit norm.
    """

    A: Matrix
    target: Array
    weights: Array
    tau: Array
    l2: Array
    fit_intercept: bool = static()
    rescales: bool = static()

    kind = "regression"
    differentiable = ("x", "intercept", "value")

    def setup(self, init: Any) -> Setup:
        return self.restart(*self.prepare(), init)

    def prepare(self) -> tuple[_Columns, Array]:
        """The part of the set-up that a whole path shares, and any fault that it finds."""
        means = self._column_means()
        squares = self._column_squares(means)
        curvature = squares + self.l2
        scales = jnp.where(self.rescales & (curvature > 0), jnp.sqrt(curvature), 1)
        finite = all_finite(squares, jnp.vdot(self.target, self.target))
        fault = weights_fault(self.weights, jnp.where(finite, 0, Fault.NOT_FINITE))
        return _Columns(means, scales, squares / scales**2), fault

    def restart(self, columns: _Columns, fault: Array, init: Any) -> Setup:
        """The rest of the set-up. `init` is None, or `(x, intercept, saved state)`."""
        x, _, saved = init or (jnp.zeros_like(columns.means), None, None)
        parts = to_parts(columns.scales * x)
        fault = jnp.where((fault == 0) & ~all_finite(parts), Fault.START, fault)
        fault = penalty_fault((self.tau, self.l2), fault)
        return Setup(Start(parts, saved), jnp.zeros_like(parts), columns, None, fault)

    def view(self, context: _Columns, monitor: None) -> CompositeView:
        objective = self._objective(context.means, context.scales)
        return CompositeView(*objective.terms, step_may_grow=False)

    def check(
        self, context: _Columns, monitor: None, candidate: Estimate, budget: Budget, work: Work
    ) -> tuple[None, Report]:
        fit = self._objective(context.means, context.scales).fit(candidate.x, context.squares)
        return None, Report(
            point=candidate.x,
            value=fit.value,
            residual=fit.residual,
            status=jnp.where(fit.residual <= budget.tol, Status.SOLVED, RUNNING),
            acceptable=fit.residual <= FLOAT32_ACCEPTABLE,
            envelope=None if candidate.evaluation is None else candidate.evaluation.envelope,
            x=fit.w / context.scales,
        )

    def finish(self, context: _Columns, ending: Ending, **fields: Any) -> RegressionSolution:
        objective = self._objective(context.means, context.scales)
        fit = objective.fit(ending.point, context.squares)
        x = fit.w / context.scales
        if ending.point.dtype == jnp.float32:
            stalled = fields["status"] == int(Status.STALLED)
            fields["_fault"] = jnp.where(stalled, Fault.PRECISION, fields["_fault"])
        return RegressionSolution(
            x=jnp.nan_to_num(x),
            intercept=jnp.nan_to_num(self._intercept(context.means, x)),
            state=(ending.memory, context.scales),
            degenerate=_is_in_doubt(objective, fit, context.squares),
            **fields,
        )

    def root(self, solution: Any) -> tuple[Array, tuple[Array, Array]]:
        saved, scales = lax.stop_gradient(solution.state)
        # Those of a failed solve may be NaN, which must not reach a shared gradient.
        gamma, scales = (jnp.where(jnp.isfinite(size), size, 1) for size in (saved.gamma, scales))
        return to_parts(scales * solution.x), (gamma, scales)

    def condition(self, root: Array, constants: tuple[Array, Array]) -> Array:
        gamma, scales = constants
        return self._composite(scales).condition(root, gamma)

    def inverse(self, root: Array, constants: tuple[Array, Array]) -> tuple[Solve, Solve]:
        gamma, scales = constants
        return self._composite(scales).inverse(root, gamma)

    def outputs(self, root: Array, constants: tuple[Array, Array]) -> dict[str, Any]:
        _, scales = constants
        x = from_parts(root) / scales
        intercept = self._intercept(self._column_means(), x)
        return {"x": x, "intercept": intercept, "value": self._composite(scales).value(root)}

    @property
    def _shares(self) -> Array:
        """Each sample's share in a mean. Without an intercept, every mean counts as 0."""
        weights = jnp.asarray(self.weights, self.A.dtype)
        return weights / jnp.sum(self.weights) if self.fit_intercept else jnp.zeros_like(weights)

    def _column_means(self) -> Array:
        if not self.fit_intercept:
            return jnp.zeros(self.A.shape[1], self.A.dtype)
        return self.A.apply_transpose(self._shares)

    def _column_squares(self, means: Array) -> Array:
        """Exact for a stored matrix, and else an estimate."""
        if isinstance(self.A, Dense | Sparse):
            real, imaginary = (
                self.A.map_entries(part).column_squares(self.weights, part(means))
                for part in (jnp.real, jnp.imag)
            )
            return real + imaginary
        centred = RealForm(_Standardised(self.A, means, jnp.ones_like(means.real)))
        return jnp.mean(centred.column_squares(twice(self.weights)).reshape(2, -1), axis=0)

    def _intercept(self, means: Array, x: Array) -> Array:
        return self._shares @ self.target - means @ x

    def _objective(self, means: Array, scales: Array) -> _OnModuli:
        A = RealForm(_Standardised(self.A, means, scales))
        target = to_parts(self.target - self._shares @ self.target)
        loss = LeastSquares(A, target, twice(self.weights))
        return _OnModuli(loss, self.tau / scales, self.l2 / scales**2, has_ridge=True)

    def _composite(self, scales: Array) -> Composite:
        loss, penalty = self._objective(self._column_means(), scales).terms
        return Composite(loss, penalty, default_tol=None, exact_values=False)


def _is_in_doubt(objective: Objective, fit: Fit, squares: Array) -> Array:
    """Whether some coefficient is too near its threshold to tell if it is in the support."""
    curvature = squares + objective.l2
    # Each coefficient's own optimum is the soft threshold of this, over its curvature.
    pull = curvature * fit.w - fit.gradient
    errors = jnp.abs(soft_threshold(pull, objective.tau) - curvature * fit.w)
    relative = max_abs(divide(errors, fit.unit)) + epsilon(errors)
    margins = jnp.abs(jnp.abs(pull) - objective.tau)
    return jnp.any(fit.penalised & (margins <= _DOUBT * relative * fit.unit))
