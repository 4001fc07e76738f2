"""A regression: its set-up, its test of a point, and its derivative."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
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
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.functions.quadratics import scale_rows
from osop_jax.linalg import Dense, Sparse
from osop_jax.linalg.gram import WithIntercept, gram
from osop_jax.linalg.sparse_matrix import streamed
from osop_jax.regression import support
from osop_jax.regression.data import Data
from osop_jax.regression.objective import (
    FLOAT32_ACCEPTABLE,
    Centre,
    Objective,
    intercept_is_lost,
    join,
    split,
)
from osop_jax.regression.outputs import Curvature, Layout, feature_squares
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
        least: What the objective's values lack of the true ones, unless that is 0.
        centre: None unless there is an intercept.
        squares: The columns' squared norms, weighted and centred.
        gram: The whole Hessian, if it is kept. Several outputs share it.
        lengths: The columns' numbers of entries, if a working set has limited room for those.
        compressed: A loss with fewer rows, if one stands in for that of the data.
    """

    target: Array
    least: Array | None
    centre: Centre | None
    squares: Array
    gram: Array | None
    lengths: Array | None
    compressed: RegressionLoss | None = None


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
class Regression(Data, Problem, CompileHints):
    """A regression as a problem.

    Its vector `w` holds the coefficients, and then any intercept of the centred data.

    Attributes:
        second_order: Whether the method takes few, long steps, and differentiates no product.
        parallel: That method's setting of this name. With None, the route decides.
        in_a_path: Whether a solve at a nearby τ follows this one.
        prepared: The result of `prepare`, if it was made beforehand for derivatives to share.
    """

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
        is_small = isinstance(self.A, Dense) and work <= _TINY_WORK and holds(m)
        return self.second_order and self.layout == Layout() and is_small

    @property
    def has_fallbacks(self) -> bool:
        if self.concave is not None and not self.loss.is_quadratic:
            return False
        # A feature with no penalty is sure to need its own check, and so the whole program.
        return self.l2 is not None or np.count_nonzero(np.asarray(self.tau)) == self.tau.size

    @property
    def keeps_gram(self) -> bool:
        """Whether the whole Hessian of a Lasso is formed once. A path then shares it."""
        if not (self.second_order and self.loss.is_quadratic) or self.layout.is_complex:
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
        centre = fast.centre()
        objective = fast.objective(centre)
        loss = objective.loss
        A = fast.A if centre is None else centre.columns(fast.A)
        whole_gram = gram(A, self.weights) if self.keeps_gram else None
        squares = self.layout.repeat(
            feature_squares(A, self.sample_weights())
            if whole_gram is None
            else diagonal_of(whole_gram)
        )
        # Any NaN or infinity in A shows in its columns' norms, as does a size that would overflow.
        fault = jnp.where(all_finite(squares, loss.target @ loss.target), 0, Fault.NOT_FINITE)
        has_room = self.second_order and Plan.of(objective, self._is_parallel).room
        lengths = column_lengths(loss.A) if has_room else None
        prepared = Prepared(loss.target, loss.least(), centre, squares, whole_gram, lengths)
        return prepared, self.data_fault(fault)

    def restart(self, prepared: Prepared, fault: Array, init: Any) -> Setup:
        """The rest of the set-up. `init` is None, or `(x, intercept, saved state)`."""
        w = jnp.zeros_like(prepared.squares)
        saved = None
        if init is not None:
            x, intercept, saved = init
            w = self.layout.flatten(join(x, intercept, prepared.centre))
            fault = jnp.where((fault == 0) & ~all_finite(w), Fault.START, fault)
        fault = self.penalty_fault(fault)
        point = Candidate(_finite(w), jnp.zeros_like(w), jnp.int32(0))
        return Setup(Start(w, saved), point, prepared, UnpenalisedCheck.blank(w), fault)

    def view(self, context: Prepared, monitor: UnpenalisedCheck | None) -> RegressionView:
        objective = self.objective_in(context)
        return RegressionView(
            f=objective.loss,
            g=objective.convex_penalty(),
            step_may_grow=objective.loss.max_curvature == math.inf,
            objective=objective,
            squares=context.squares,
            gram=context.gram,
            lengths=context.lengths,
            plan=Plan.of(objective, self._is_parallel),
            features=self.A.shape[1] * self.layout.width,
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
        features = self.A.shape[1] * self.layout.width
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
            value=value if context.least is None else value + context.least,
            residual=residual,
            status=jnp.where(found.separable, Status.STALLED, status),
            acceptable=(residual <= FLOAT32_ACCEPTABLE) & ~found.separable,
            # The point that shows there to be no minimiser displaces all earlier ones.
            merit=jnp.where(found.separable, -1, residual),
            envelope=None if candidate.evaluation is None else candidate.evaluation.envelope,
            x=self.layout.unflatten(w[:features]).ravel(),
            progress=fit,
            deferred=deferred,
        )

    def finish(self, context: Prepared, ending: Ending, **fields: Any) -> RegressionSolution:
        prepared = context
        point = ending.point
        objective = self.objective_in(prepared)
        x, intercept = self._split(point.w, prepared.centre)
        status = fields["status"]
        fault = jnp.maximum(fields["_fault"], point.fault)
        if point.w.dtype == jnp.float32:
            if prepared.centre is not None:
                lost = intercept_is_lost(self.objective(None), prepared.centre, x, fields["value"])
                status = jnp.where(lost & (status == int(Status.SOLVED)), Status.STALLED, status)
            stalled = (status == int(Status.STALLED)) & (fault == 0)
            fault = jnp.where(stalled, Fault.PRECISION, fault)
        fields.update(status=status, _fault=fault)
        return RegressionSolution(
            x=x,
            intercept=_finite(intercept),
            state=(ending.memory, self._summarise(point, prepared)),
            degenerate=support.is_in_doubt(objective, point.w, point.gradient, prepared.squares),
            **fields,
        )

    def root(self, solution: Any) -> tuple[Array, _Unverified]:
        w, squares, *parts = _finite(lax.stop_gradient(solution.state[1]))
        rows = [self.layout.unflatten(part) for part in parts]
        means: Any = (part.reshape(len(part), -1)[:-1, 0] for part in rows)
        return w, _Unverified(
            centre=Centre(rows[0][-1], *means) if parts else None,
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
        found = support.verify(objective, root, given.squares, self._kept_gram(), given.usable)
        # A tie makes the derivative one-sided, which must not happen without notice.
        sound = found.settled & (given.degenerate | ~found.tied) & given.has_minimiser
        # If it is not sound, no coefficient is held at zero, so that the NaN reaches them all.
        free = (objective.blocks.norms(found.sign) != 0) | (objective.tau == 0) | ~sound
        w = _finite(found.w)
        # A `tau` of 0 has a derivative too, for which its coefficient needs a sign.
        sign = jnp.where(objective.tau == 0, objective.blocks.directions(w), found.sign)
        return w, _Verified(given.centre, sign, free, sound)

    def condition(self, root: Array, constants: _Verified) -> Array:
        centre, sign, free, _ = constants
        objective = self.objective(centre)
        w = jnp.where(free, root, 0)
        slope = objective.gradient(w, objective.loss.A.apply(w)) + objective.pull(w, sign)
        return jnp.where(free, slope, root)

    def inverse(self, root: Array, constants: _Verified) -> tuple[Solve, Solve]:
        centre, sign, free, sound = constants
        objective = self.objective(centre)
        curvature = Curvature.of(objective.loss, objective.loss.A.apply(root))
        hessian = support.Hessian(objective, curvature, root, sign, self._kept_gram())

        def solve(b: Array) -> Array:
            x = hessian.solve(free, b)
            return jnp.where(sound, jnp.where(free, x, b), jnp.nan)

        return solve, solve

    def outputs(self, root: Array, constants: _Verified) -> dict[str, Any]:
        objective = self.objective(constants.centre)
        x, intercept = self._split(root, constants.centre)
        loss = objective.loss
        value = objective.total(loss.loss(loss.A.apply(root))) + objective.penalty(root)
        return {"x": x, "intercept": intercept, "value": value}

    def objective_in(self, prepared: Prepared) -> Objective:
        objective = self._streamed().objective(prepared.centre, prepared.target)
        return dataclasses.replace(objective, loss=prepared.compressed or objective.loss)

    def _kept_gram(self) -> Array | None:
        return None if self.prepared is None else self.prepared[0].gram

    def _streamed(self) -> "Regression":
        """This problem with faster products, if they will not be differentiated."""
        return dataclasses.replace(self, A=streamed(self.A)) if self.second_order else self

    def _split(self, w: Array, centre: Centre | None) -> tuple[Array, Array]:
        x, intercept = split(self.layout.unflatten(w), centre)
        return x, self.loss.identified(intercept)

    def _summarise(self, point: Candidate, prepared: Prepared) -> Array:
        """What `root` would otherwise work out again, in one array, which is quick to return."""
        rows = [point.w, prepared.squares]
        centre = prepared.centre
        if centre is not None:
            for part in jax.tree.leaves((centre.shift, centre.anchor)):
                for_each_output = scale_rows(part, jnp.ones(self.x_shape, part.dtype))
                rows.append(self.layout.flatten(jnp.append(for_each_output, centre.level)))
        return jnp.stack(rows)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)
