"""A regression as a task for the loop: its data, its derivatives, and its plain step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax._arrays import all_finite
from osop_jax._pytree import pytree, static
from osop_jax.functions.entrywise import ElasticNet
from osop_jax.functions.smooth import LinearLoss, Logistic, label_signs
from osop_jax.implicit import DifferentiableTask, Solve
from osop_jax.linalg import Operator
from osop_jax.linalg.gram import WithIntercept, gram
from osop_jax.linalg.semidefinite import solve_semidefinite
from osop_jax.loop import RUNNING, Report, Start
from osop_jax.methods.base import CompositeMethod, State
from osop_jax.problems.composite import PATIENCE, resume, save
from osop_jax.problems.regression.objective import Fit, Objective
from osop_jax.solution import Fault, RegressionSolution, Status
from osop_jax.splittings.composite import Splitting

FLOAT32_ACCEPTABLE = 1e-3


@pytree
class Prepared:
    """What is worked out from the data once, whatever the penalty.

    Attributes:
        shift: The columns' means, if there is an intercept.
        squares: The columns' squared norms, weighted and centred.
        gram: The whole Hessian, if it is kept.
    """

    target: Array
    shift: Array | None
    squares: Array
    gram: Array | None


@pytree
class Regression(DifferentiableTask):
    """The data of a regression, and all that does not depend on how it is solved.

    With an intercept, `w` holds the coefficients and then the intercept of the centred columns.
    """

    A: Operator
    target: Array
    weights: Array | None
    tau: Array
    l2: Array | None
    method: CompositeMethod
    loss: type[LinearLoss] = static()
    fit_intercept: bool = static()

    differentiable = ("x", "intercept", "value")

    def start(self, prepared: Prepared, w: Array, saved: Any) -> tuple[Any, Any]:
        """The context and the first state."""
        raise NotImplementedError

    def saved(self, state: Any) -> Any:
        """What a Solution keeps of the state."""
        raise NotImplementedError

    def setup(self, init: Any) -> Start:
        return self.restart(*self.prepare(), init)

    def prepare(self) -> tuple[Prepared, Array]:
        """The part of the set-up that a whole path shares, and any fault that it finds."""
        shift = self._shift()
        objective = self.objective(shift)
        loss, whole_gram = objective.loss, self._gram(objective)
        squares = (
            loss.A.column_squares(loss.weights) if whole_gram is None else jnp.diag(whole_gram)
        )
        # Any NaN or infinity in A shows in its columns' norms, as does a size that would overflow.
        fault = jnp.where(all_finite(squares, loss.target @ loss.target), 0, Fault.NOT_FINITE)
        if self.loss is Logistic:
            fault = jnp.where(label_signs(self.target)[1], fault, Fault.LABELS)
        if self.weights is not None:
            sound = (
                all_finite(self.weights) & jnp.all(self.weights >= 0) & jnp.any(self.weights > 0)
            )
            fault = jnp.where(sound, fault, Fault.WEIGHTS)
        return Prepared(loss.target, shift, squares, whole_gram), fault

    def restart(self, prepared: Prepared, fault: Array, init: Any) -> Start:
        """The rest of the set-up. `init` is None, or `(x, intercept, saved state)`."""
        w, saved = jnp.zeros_like(prepared.squares), None
        if init is not None:
            w, saved = self._join(init[0], init[1], prepared.shift), init[2]
            fault = jnp.where((fault == 0) & ~all_finite(w), Fault.START, fault)
        for penalty in (self.tau, self.l2):
            if penalty is not None:
                sound = jnp.all(jnp.isfinite(penalty) & (penalty >= 0))
                fault = jnp.where(sound, fault, Fault.NEGATIVE_PENALTY)
        context, state = self.start(prepared, w, saved)
        return Start((prepared, context), state, jnp.where(jnp.isfinite(w), w, 0), fault)

    def objective(self, shift: Array | None, target: Array | None = None) -> Objective:
        m, n = self.A.shape
        weights = jnp.ones(m, self.A.dtype) if self.weights is None else self.weights
        if self.loss is Logistic:
            weights = weights / jnp.sum(weights)
        if target is None:
            target = label_signs(self.target)[0] if self.loss is Logistic else self.target
        tau, l2 = (
            jnp.pad(jnp.broadcast_to(penalty, n), (0, int(self.fit_intercept)))
            for penalty in (self.tau, jnp.zeros_like(self.tau) if self.l2 is None else self.l2)
        )
        A = self.A if shift is None else WithIntercept(self.A, shift)
        return Objective(
            self.loss(A, target.astype(A.dtype), weights), tau, l2, self.l2 is not None
        )

    def report(
        self, fit: Fit, tol: Array, iterations: Any, evaluations: Any, **extras: Any
    ) -> Report:
        status = jnp.where(fit.residual <= tol, Status.SOLVED, RUNNING)
        acceptable = fit.residual <= FLOAT32_ACCEPTABLE
        x = fit.w[: self.A.shape[1]]
        return Report(
            fit.w,
            fit.value,
            fit.residual,
            status,
            iterations,
            evaluations,
            acceptable,
            x=x,
            **extras,
        )

    def finish(self, context: Any, state: Any, point: Array, **fields: Any) -> RegressionSolution:
        x, intercept = self._split(point, context[0].shift)
        intercept = jnp.where(jnp.isfinite(intercept), intercept, 0)
        return RegressionSolution(x=x, intercept=intercept, state=self.saved(state), **fields)

    def root(self, solution: Any) -> tuple[Array, Any]:
        shift = self._shift()
        shift = None if shift is None else jnp.where(jnp.isfinite(shift), shift, 0)
        w = self._join(solution.x, solution.intercept, shift)
        return w, (shift, jnp.sign(w), (w != 0) | (self.objective(shift).tau == 0))

    def condition(self, root: Array, constants: Any) -> Array:
        shift, sign, free = constants
        objective, w = self.objective(shift), jnp.where(free, root, 0)
        slope = objective.gradient(w, objective.loss.A.mv(w)) + objective.tau * sign
        return jnp.where(free, slope, root)

    def inverse(self, root: Array, constants: Any) -> tuple[Solve, Solve]:
        shift, _, free = constants
        objective = self.objective(shift)
        loss, A, l2 = objective.loss, objective.loss.A, objective.l2
        weights = loss.weights * loss.curvature(A.mv(root))

        def block(indices: Array) -> Array:
            return gram(A, weights, indices) + jnp.diag(
                l2.at[indices].get(mode="fill", fill_value=0)
            )

        def solve(b: Array) -> Array:
            x = solve_semidefinite(
                lambda v: A.rmv(weights * A.mv(v)) + l2 * v,
                b,
                free,
                block=block,
                diagonal=lambda: A.column_squares(weights) + l2,
            )
            return jnp.where(free, x, b)

        return solve, solve

    def outputs(self, root: Array, constants: Any) -> dict[str, Any]:
        objective = self.objective(constants[0])
        x, intercept = self._split(root, constants[0])
        value = objective.value(root, objective.loss.A.mv(root))
        return {"x": x, "intercept": intercept, "value": value}

    def _gram(self, objective: Objective) -> Array | None:
        return None

    def _shift(self) -> Array | None:
        if not self.fit_intercept:
            return None
        weights = jnp.ones(self.A.shape[0], self.A.dtype) if self.weights is None else self.weights
        return self.A.rmv(weights) / jnp.sum(weights)

    def _join(self, x: Array, intercept: Any, shift: Array | None) -> Array:
        return jnp.asarray(x) if shift is None else jnp.append(x, intercept + shift @ x)

    def _split(self, w: Array, shift: Array | None) -> tuple[Array, Array]:
        return (w, jnp.zeros((), w.dtype)) if shift is None else (w[:-1], w[-1] - shift @ w[:-1])


@pytree
class PlainRegression(Regression):
    """Each step is one iteration of the method on the problem as it stands, and a check."""

    patience = PATIENCE

    def start(self, prepared: Prepared, w: Array, saved: Any) -> tuple[Splitting, State]:
        objective = self.objective(prepared.shift, prepared.target)
        splitting = self.method._split(objective.loss, ElasticNet(objective.tau, objective.l2), w)
        return splitting, resume(self.method, splitting, w, saved)

    def step(self, context: Any, state: State, tol: Array, budget: Array) -> tuple[State, Report]:
        prepared, splitting = context
        state = self.method.step(splitting, state)
        objective, w = self.objective(prepared.shift, prepared.target), state.point.output
        z = objective.loss.A.mv(w)
        fit = objective.examine(w, z, objective.value(w, z), prepared.squares)
        P = self.method.preconditioner(state)
        return state, self.report(
            fit, tol, budget > 0, 1, envelope=state.point.envelope, preconditioner=P
        )

    def saved(self, state: State) -> Any:
        return save(self.method, state)
