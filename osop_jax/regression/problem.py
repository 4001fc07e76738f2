"""A regression: its data, its test of a point, and its derivative."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.cpu.kernel import holds
from osop_jax.backend.cpu.small_dense import diagonal_of
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import count_entries, pytree, static
from osop_jax.composite.splitting import CompositeView, Estimate
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite
from osop_jax.core.hints import CompileHints
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.functions.entrywise import ElasticNet
from osop_jax.functions.smooth import LeastSquares, LinearLoss, Logistic, label_signs
from osop_jax.linalg import Dense, Matrix, Sparse
from osop_jax.linalg.gram import WithIntercept, gram
from osop_jax.linalg.sparse_matrix import streamed
from osop_jax.regression import support
from osop_jax.regression.objective import (
    FLOAT32_ACCEPTABLE,
    Centre,
    Objective,
    intercept_is_lost,
    join,
    split,
)
from osop_jax.regression.unpenalised import UnpenalisedCheck, check_unpenalised
from osop_jax.regression.working_set import Plan, column_lengths, has_cheap_gram

# With second-order steps, a solve on so few numbers ends within about a second.
_BRIEF_ENTRIES = 2**21
# So many multiplications take no longer than dispatching a step's kernels one by one.
_TINY_WORK = 2**20


@pytree
class RegressionSolution(Solution):
    """A `Solution` of a regression.

    Attributes:
        intercept: 0 unless it was fitted.
        degenerate: Whether some coefficient is too near to entering or leaving the support to
            tell which. Derivatives are then one-sided: they keep that coefficient at zero.
    """

    intercept: Array
    degenerate: Array | bool = False

    __repr__ = Solution.__repr__


@pytree
class Candidate:
    """Coefficients, with the gradient there and the `Fault` that they would fail for."""

    w: Array
    gradient: Array
    fault: Array


@pytree
class Prepared:
    """What is worked out from the data once, whatever the penalty.

    Attributes:
        centre: None unless there is an intercept.
        squares: The columns' squared norms, weighted and centred.
        gram: The whole Hessian, if it is kept.
        lengths: The columns' numbers of entries, if a working set has limited room for those.
        compressed: A loss with fewer rows, if one stands in for that of the data.
    """

    target: Array
    centre: Centre | None
    squares: Array
    gram: Array | None
    lengths: Array | None
    compressed: LinearLoss | None = None


@pytree
class RegressionView(CompositeView):
    """What a method sees of a regression: the loss and the penalty, and more for Newton's steps."""

    objective: Objective
    squares: Array
    gram: Array | None
    lengths: Array | None
    plan: Plan = static()
    features: int = static()
    in_a_path: bool = static()


class _Unverified(NamedTuple):
    """What a solve says of its root, before the support is verified."""

    centre: Centre | None
    gradient: Array
    squares: Array
    usable: Array
    degenerate: Array
    has_minimiser: Array


class _Verified(NamedTuple):
    """The support that derivatives use. Unless it is `sound`, they are NaN."""

    centre: Centre | None
    sign: Array
    free: Array
    sound: Array


@pytree
class Regression(Problem, CompileHints):
    """The arguments of `solve_lasso` or `solve_logistic`.

    With an intercept, `w` holds the coefficients and then the intercept of the centred data.

    Attributes:
        second_order: Whether the method takes few, long steps, and differentiates no product.
        parallel: That method's setting of this name. With None, the route decides.
        in_a_path: Whether a solve at a nearby τ follows this one.
        prepared: The result of `prepare`, if it was made beforehand for derivatives to share.
    """

    A: Matrix
    target: Array
    weights: Array | None
    tau: Array
    l2: Array | None
    loss: type[LinearLoss] = static()
    fit_intercept: bool = static()
    anchor_columns: bool = static()
    second_order: bool = static(default=False)
    parallel: bool | None = static(default=None)
    in_a_path: bool = static(default=False)
    prepared: tuple[Prepared, Array] | None = None

    kind = "regression"
    differentiable = ("x", "intercept", "value")

    @property
    def is_brief(self) -> bool:
        stored = isinstance(self.A, Dense | Sparse)
        return self.second_order and stored and count_entries(self.A) <= _BRIEF_ENTRIES

    @property
    def is_tiny(self) -> bool:
        m, n = self.A.shape
        work = m * n * n
        return self.second_order and isinstance(self.A, Dense) and work <= _TINY_WORK and holds(m)

    @property
    def has_fallbacks(self) -> bool:
        # A feature with no penalty is sure to need its own check, and so the whole program.
        return self.l2 is not None or np.count_nonzero(np.asarray(self.tau)) == self.tau.size

    @property
    def keeps_gram(self) -> bool:
        """Whether the whole Hessian of a Lasso is formed once. A path then shares it."""
        if not (self.second_order and self.loss is LeastSquares):
            return False
        no_shift: Any = np.zeros(self.A.shape[1], self.A.dtype)
        columns = WithIntercept(self.A, no_shift) if self.fit_intercept else self.A
        return has_cheap_gram(columns, self.in_a_path, self._is_parallel)

    @property
    def _is_parallel(self) -> bool:
        return not on_cpu() if self.parallel is None else self.parallel

    def setup(self, init: Any) -> Setup:
        return self.restart(*(self.prepared or self.prepare()), init)

    def prepare(self) -> tuple[Prepared, Array]:
        """The part of the set-up that a whole path shares, and any fault that it finds."""
        fast = self._streamed()
        centre = fast._centre()
        objective = fast.objective(centre)
        loss = objective.loss
        whole_gram = gram(loss.A, self.weights) if self.keeps_gram else None
        squares = (
            loss.A.column_squares(loss.weights) if whole_gram is None else diagonal_of(whole_gram)
        )
        # Any NaN or infinity in A shows in its columns' norms, as does a size that would overflow.
        fault = jnp.where(all_finite(squares, loss.target @ loss.target), 0, Fault.NOT_FINITE)
        if self.loss is Logistic:
            fault = jnp.where(label_signs(self.target)[1], fault, Fault.LABELS)
        if self.weights is not None:
            fault = weights_fault(self.weights, fault)
        has_room = self.second_order and Plan.of(objective, self._is_parallel).room
        lengths = column_lengths(loss.A) if has_room else None
        return Prepared(loss.target, centre, squares, whole_gram, lengths), fault

    def restart(self, prepared: Prepared, fault: Array, init: Any) -> Setup:
        """The rest of the set-up. `init` is None, or `(x, intercept, saved state)`."""
        w = jnp.zeros_like(prepared.squares)
        saved = None
        if init is not None:
            x, intercept, saved = init
            w = join(x, intercept, prepared.centre)
            fault = jnp.where((fault == 0) & ~all_finite(w), Fault.START, fault)
        fault = penalty_fault((self.tau, self.l2), fault)
        point = Candidate(_finite(w), jnp.zeros_like(w), jnp.int32(0))
        return Setup(Start(w, saved), point, prepared, UnpenalisedCheck.blank(w), fault)

    def objective(self, centre: Centre | None, target: Array | None = None) -> Objective:
        m, n = self.A.shape
        weights = jnp.ones(m, self.A.dtype) if self.weights is None else self.weights
        if self.loss is Logistic:
            weights = weights / jnp.sum(weights)
        if target is None:
            target = self._centred_target(centre)
        tau, l2 = (
            jnp.pad(jnp.broadcast_to(penalty, n), (0, int(self.fit_intercept)))
            for penalty in (self.tau, jnp.zeros_like(self.tau) if self.l2 is None else self.l2)
        )
        A = self.A if centre is None else centre.columns(self.A)
        return Objective(
            self.loss(A, target.astype(A.dtype), weights), tau, l2, self.l2 is not None
        )

    def view(self, context: Prepared, monitor: UnpenalisedCheck | None) -> RegressionView:
        objective = self.objective_in(context)
        penalty = ElasticNet(objective.tau, objective.l2)
        return RegressionView(
            f=objective.loss,
            g=penalty,
            step_may_grow=False,
            objective=objective,
            squares=context.squares,
            gram=context.gram,
            lengths=context.lengths,
            plan=Plan.of(objective, self._is_parallel),
            features=self.A.shape[1],
            in_a_path=self.in_a_path,
        )

    def check(
        self,
        context: Prepared,
        monitor: UnpenalisedCheck,
        candidate: Estimate,
        budget: Budget,
        work: Work,
    ) -> tuple[UnpenalisedCheck, Report]:
        objective = self.objective_in(context)
        features = self.A.shape[1]
        w, z, value = candidate.x, candidate.predictions, candidate.value
        if z is None or value is None:
            z = objective.loss.A.apply(w)
            value = objective.value(w, z)
        fit = objective.examine(w, z, value, context.squares)

        final = (budget.iterations > 0) & (work.iterations >= budget.iterations)
        # Steps that are few are each worth this check. Others share one until they gain on it.
        last = UnpenalisedCheck.blank(w) if self.second_order else monitor
        found, deferred = check_unpenalised(
            objective, fit, context.squares, features, budget, last, final
        )

        residual = jnp.maximum(fit.residual, found.excess)
        status = jnp.where(residual <= budget.tol, Status.SOLVED, RUNNING)
        fault = jnp.where(found.separable, Fault.NO_MINIMISER, Fault.NONE).astype(jnp.int32)
        return found, Report(
            point=Candidate(w, fit.gradient, fault),
            value=value,
            residual=residual,
            status=jnp.where(found.separable, Status.STALLED, status),
            acceptable=(residual <= FLOAT32_ACCEPTABLE) & ~found.separable,
            # The point that shows there to be no minimiser displaces all earlier ones.
            merit=jnp.where(found.separable, -1, residual),
            envelope=None if candidate.evaluation is None else candidate.evaluation.envelope,
            x=w[:features],
            progress=fit,
            deferred=deferred,
        )

    def finish(self, context: Prepared, ending: Ending, **fields: Any) -> RegressionSolution:
        prepared = context
        point = ending.point
        objective = self.objective_in(prepared)
        x, intercept = split(point.w, prepared.centre)
        status = fields["status"]
        fault = jnp.maximum(fields["_fault"], point.fault)
        if x.dtype == jnp.float32:
            if prepared.centre is not None:
                lost = intercept_is_lost(objective, prepared.centre, x, fields["value"])
                status = jnp.where(lost & (status == int(Status.SOLVED)), Status.STALLED, status)
            stalled = (status == int(Status.STALLED)) & (fault == 0)
            fault = jnp.where(stalled, Fault.PRECISION, fault)
        fields.update(status=status, _fault=fault)
        return RegressionSolution(
            x=x,
            intercept=_finite(intercept),
            state=(ending.memory, _summarise(point, prepared)),
            degenerate=support.is_in_doubt(objective, point.w, point.gradient, prepared.squares),
            **fields,
        )

    def root(self, solution: Any) -> tuple[Array, _Unverified]:
        w, gradient, squares, *parts = _finite(lax.stop_gradient(solution.state[1]))
        return w, _Unverified(
            centre=Centre(parts[0][-1], *(part[:-1] for part in parts)) if parts else None,
            gradient=gradient,
            squares=squares,
            usable=solution.status <= int(Status.STALLED),
            degenerate=solution.degenerate,
            has_minimiser=solution._fault != int(Fault.NO_MINIMISER),
        )

    def verify(self, root: Array, constants: _Unverified | _Verified) -> tuple[Array, _Verified]:
        if isinstance(constants, _Verified):  # By a derivative of lower order.
            return root, constants
        given = constants
        objective = self.objective(given.centre)
        found = support.verify(
            objective, root, given.gradient, given.squares, self._kept_gram(), given.usable
        )
        # A tie makes the derivative one-sided, which must not happen without notice.
        sound = found.settled & (given.degenerate | ~found.tied) & given.has_minimiser
        # If it is not sound, no coefficient is held at zero, so that the NaN reaches them all.
        free = (found.sign != 0) | (objective.tau == 0) | ~sound
        return _finite(found.w), _Verified(given.centre, found.sign, free, sound)

    def condition(self, root: Array, constants: _Verified) -> Array:
        centre, sign, free, _ = constants
        objective = self.objective(centre)
        w = jnp.where(free, root, 0)
        slope = objective.gradient(w, objective.loss.A.apply(w)) + objective.tau * sign
        return jnp.where(free, slope, root)

    def inverse(self, root: Array, constants: _Verified) -> tuple[Solve, Solve]:
        centre, _, free, sound = constants
        objective = self.objective(centre)
        loss = objective.loss
        curvature = loss.weights * loss.curvature(loss.A.apply(root))

        def solve(b: Array) -> Array:
            x = support.solve_hessian(objective, curvature, free, b, self._kept_gram())
            return jnp.where(sound, jnp.where(free, x, b), jnp.nan)

        return solve, solve

    def outputs(self, root: Array, constants: _Verified) -> dict[str, Any]:
        objective = self.objective(constants.centre)
        x, intercept = split(root, constants.centre)
        value = objective.value(root, objective.loss.A.apply(root))
        return {"x": x, "intercept": intercept, "value": value}

    def objective_in(self, prepared: Prepared) -> Objective:
        objective = self._streamed().objective(prepared.centre, prepared.target)
        return dataclasses.replace(objective, loss=prepared.compressed or objective.loss)

    def _kept_gram(self) -> Array | None:
        return None if self.prepared is None else self.prepared[0].gram

    def _streamed(self) -> "Regression":
        """This problem with faster products, if they will not be differentiated."""
        return dataclasses.replace(self, A=streamed(self.A)) if self.second_order else self

    def _centre(self) -> Centre | None:
        if not self.fit_intercept:
            return None
        level = jnp.zeros((), self.A.dtype)
        if self.loss is LeastSquares:  # The point of the targets' range that is nearest to zero.
            level = jnp.clip(level, jnp.min(self.target), jnp.max(self.target))
        return Centre.of(self.A, level, self.weights, self.anchor_columns)

    def _centred_target(self, centre: Centre | None) -> Array:
        if self.loss is Logistic:
            return label_signs(self.target)[0]
        return self.target if centre is None else self.target - centre.level


def weights_fault(weights: Array, fault: Array) -> Array:
    """`Fault.WEIGHTS` if the samples' weights are unusable, and else `fault`."""
    sound = all_finite(weights) & jnp.all(weights >= 0) & jnp.any(weights > 0)
    return jnp.where(sound, fault, Fault.WEIGHTS)


def penalty_fault(penalties: tuple[Array | None, ...], fault: Array) -> Array:
    """`Fault.NEGATIVE_PENALTY` if one of the penalties is unusable, and else `fault`."""
    for penalty in penalties:
        if penalty is not None:
            sound = jnp.all(jnp.isfinite(penalty) & (penalty >= 0))
            fault = jnp.where(sound, fault, Fault.NEGATIVE_PENALTY)
    return fault


def _summarise(point: Candidate, prepared: Prepared) -> Array:
    """What `root` would otherwise work out again, in one array, since that is quick to return."""
    rows = [point.w, point.gradient, prepared.squares]
    centre = prepared.centre
    if centre is not None:
        parts = (part for part in (centre.shift, centre.anchor) if part is not None)
        rows += [jnp.append(part, centre.level) for part in parts]
    return jnp.stack(rows)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
