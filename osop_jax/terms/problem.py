"""The problem of `solve` when it is given `terms`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.linalg import trees
from osop_jax.terms.curvature import probe
from osop_jax.terms.derivative import Anchor, inverses, optimal_value
from osop_jax.terms.kkt import examine, separate
from osop_jax.terms.metric import Metric, SumWithBounds, Tuning, curvature_weight
from osop_jax.terms.splitting import Pair, Sum, in_types_of

_ACCEPTABLE = 10  # In float32, a stalled solve may miss the default tolerance by this factor.
# Infeasible iterates settle into a drift, so a proof is sought only while the residual stays
# above this share of the last one.
_STAGNANT = 0.9


@pytree
class TermsSolution(Solution):
    """A `Solution` of a sum of terms. Its `preconditioner` holds the dual steps of each term.

    Attributes:
        y: One multiplier for each term, shaped like `Kᵢx`: a subgradient of `hᵢ` there.
        certificate: With `PRIMAL_INFEASIBLE`, a normal `rᵢ` of each term's domain, such that
            `Σ⟨rᵢ, Kᵢx⟩` exceeds `Σ sup⟨rᵢ, dom hᵢ⟩` on the whole domain of `g`. Otherwise zeros.
    """

    y: tuple[Any, ...]
    certificate: tuple[Any, ...]

    __repr__ = Solution.__repr__


class Guess(NamedTuple):
    """The user's start. `status` and `memory` are set only if it was a Solution."""

    x: Any
    y: tuple[Any, ...] | None = None
    status: Array | None = None
    memory: Any = None


class _Context(NamedTuple):
    bounded: SumWithBounds
    convex: Array
    vanishes: Array


class _Monitor(NamedTuple):
    """The multipliers and the residual at the last check, and the largest `‖x‖` at any.

    Once infeasibility is proved, `y` is the certificate.
    """

    y: tuple[Any, ...]
    residual: Array
    farthest: Array


@pytree
class SumOfTerms(Problem):
    """`f(x) + g(x) + Σ hᵢ(Kᵢx)`. A method's candidate is a `Pair`.

    Attributes:
        given: How many terms the user gave. One more is their `f`, whose multiplier is a gradient
            and is not shown.
    """

    objective: Sum
    precision: Any = static()
    given: int = static()

    kind = "terms"
    differentiable = ("x", "y", "value")

    def setup(self, init: Guess) -> Setup:
        objective = self.objective
        x = jax.tree.map(jnp.asarray, init.x)
        nothing = trees.zeros(tuple(term.K.output for term in objective.terms))
        usable: Any = True if init.status is None else init.status <= int(Status.STALLED)
        y = nothing if init.y is None else select(usable, self._completed(x, init.y), nothing)

        functions = [objective.g, *(term.h for term in objective.terms)]
        origins = [trees.zeros(x), *nothing]
        if objective.f is not None:
            functions.append(objective.f)
            origins.append(trees.zeros(x))
        valid = _all(function.valid() for function in functions)
        convex = _all(function.convex() for function in functions)
        vanishes = _all(function(at) == 0 for function, at in zip(functions, origins, strict=True))

        bounded = SumWithBounds.at(objective, x, self.precision)
        some_images = objective.images(in_types_of(x, probe(x, self.precision)))
        finite_operators = _is_finite(bounded.norms, some_images)
        finite_start = _is_finite(x, y, objective.gradient(x), bounded.curvature.bound)
        fault = jnp.where(finite_start, Fault.NONE, Fault.START)
        fault = jnp.where(finite_operators, fault, Fault.NOT_FINITE)
        infinity = jnp.full((), jnp.inf, self.precision)
        return Setup(
            start=Start(Pair(x, y), init.memory, usable),
            point=jax.tree.map(jnp.nan_to_num, Pair(x, y)),
            context=_Context(bounded, convex, vanishes),
            monitor=_Monitor(y, infinity, jnp.zeros_like(infinity)),
            fault=jnp.where(valid, fault, Fault.FUNCTION),
        )

    def view(self, context: _Context, monitor: _Monitor) -> SumWithBounds:
        return context.bounded

    def check(
        self, context: _Context, monitor: _Monitor, candidate: Pair, budget: Budget, work: Work
    ) -> tuple[_Monitor, Report]:
        found = examine(context.bounded, candidate, monitor.farthest, context.vanishes, budget.tol)
        y, infeasible = candidate.y, jnp.asarray(False)

        def seek_proof(unproved: tuple[Any, Array]) -> tuple[Any, Array]:
            drift = trees.subtract(candidate.y, monitor.y)
            normals, proved = separate(context.bounded, candidate.x, drift)
            return select(proved, normals, unproved[0]), proved

        if self.objective.terms:
            stagnant = found.outside & (found.residual > _STAGNANT * monitor.residual)
            y, infeasible = when(stagnant, seek_proof, (y, infeasible))

        is_start = budget.iterations == 0
        finite = jnp.isfinite(found.length) & ~jnp.isnan(found.value)
        status = jnp.where(found.residual <= budget.tol, Status.SOLVED, RUNNING)
        status = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, status)
        status = jnp.where(finite, status, jnp.where(is_start, Status.INVALID_DATA, Status.STALLED))
        return _Monitor(y, found.residual, jnp.maximum(monitor.farthest, found.length)), Report(
            point=candidate,
            value=found.value,
            residual=found.residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            acceptable=found.residual <= _ACCEPTABLE * budget.tol,
            x=jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(candidate.x)]),
        )

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        status = fields["status"]
        fault = fields["_fault"]
        bad_start = (status == int(Status.INVALID_DATA)) & (fault == int(Fault.NONE))
        fault = jnp.where(bad_start, int(Fault.START), fault)
        fields["_fault"] = fault
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        return TermsSolution(
            x=ending.point.x,
            y=ending.point.y[: self.given],
            certificate=select(infeasible, ending.monitor.y, trees.zeros(ending.monitor.y))[
                : self.given
            ],
            state=ending.memory,
            **fields,
        )

    def root(self, solution: Any) -> tuple[Pair, Anchor]:
        root = Pair(solution.x, jax.lax.stop_gradient(self)._completed(solution.x, solution.y))
        tuning = solution.state
        if not isinstance(tuning, Tuning):  # The method is the user's own.
            tuning = jax.lax.stop_gradient(self)._plain_tuning(solution.x)
        # A failed solve may hold NaN, which even a zero cotangent would spread.
        usable = solution.status <= int(Status.STALLED)
        tuning = select(usable, tuning, jax.tree.map(jnp.ones_like, tuning))
        return root, Anchor(tuning, solution.residual, solution.iterations)

    def condition(self, root: Pair, constants: Anchor) -> Pair:
        return trees.subtract(root, self.objective.step(root, constants.tuning.steps))

    def inverse(self, root: Pair, constants: Anchor) -> tuple[Solve, Solve]:
        return inverses(self.objective, root, constants)

    def outputs(self, root: Pair, constants: Anchor) -> dict[str, Any]:
        value = optimal_value(self.objective, root, constants.tuning.steps)
        return {"x": root.x, "y": root.y[: self.given], "value": value}

    def _completed(self, x: Any, y: tuple[Any, ...]) -> tuple[Any, ...]:
        """The user's multipliers, and that of `f` if it is a term."""
        for h, K in self.objective.terms[self.given :]:
            image = K.apply(x)
            y += (in_types_of(image, h.value_and_grad(image)[1]),)
        return y

    def _plain_tuning(self, x: Any) -> Tuning:
        bounded = SumWithBounds.at(self.objective, x, self.precision)
        metric = Metric.of(bounded, x)
        floor = trees.filled(x, curvature_weight(1) * bounded.curvature.bound)
        return Tuning(metric.steps(metric.unit_steps(), floor), jnp.ones((), self.precision))


def _all(flags: Any) -> Array:
    return jnp.all(jnp.stack(list(flags)))


def _is_finite(*parts: Any) -> Array:
    return all_finite(0, *jax.tree.leaves(parts))
