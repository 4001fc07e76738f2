"""The problem of `solve` when it is given `terms`, and its making from the arguments."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.core import RUNNING, Budget, Ending, Problem, Report, Setup, Start, Work
from osop_jax.core.arrays import all_finite, float_dtype
from osop_jax.core.hints import CompileHints
from osop_jax.core.protocols import Solve
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.functions import Function, as_function, shifted, squared_l2, zero
from osop_jax.functions.flattening import require_smooth
from osop_jax.functions.points import Layout, as_tree, in_types_of, layout_of, probe
from osop_jax.linalg import trees
from osop_jax.operators.bound import bind
from osop_jax.terms.derivative import Anchor, inverses, optimal_value, refined
from osop_jax.terms.infeasibility import separate
from osop_jax.terms.kkt import entrywise_residual, examine, is_degenerate, merit_of
from osop_jax.terms.metric import Metric, SumWithBounds, Tuning, curvature_weight, has_blocks
from osop_jax.terms.splitting import Pair, Sum, Term
from osop_jax.terms.stacking import Stacking, joined

_ACCEPTABLE = 10  # In float32, a stalled solve may miss the default tolerance by this factor.
# Such a point matters only after a long stall, so few checks test it entry by entry.
_CONFIRM_EVERY = 4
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
        degenerate: Whether some function is too near a kink to tell, at this accuracy, which side
            it is on. At a kink the derivative is that of one side.
    """

    y: tuple[Any, ...]
    certificate: tuple[Any, ...]
    degenerate: Array | bool = False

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
    checks: Array


@pytree
class SumOfTerms(Problem, CompileHints):
    """`f(x) + g(x) + Σ hᵢ(Kᵢx)`. A method's candidate is a `Pair`.

    Attributes:
        given: How many terms the user gave. One more is their `f`, whose multiplier is a gradient
            and is not shown.
        stacks: Whether like terms are stacked for the method. `objective` has them apart.
    """

    objective: Sum
    precision: Any = static()
    given: int = static()
    stacks: bool = static(default=False)

    kind = "terms"
    differentiable = ("x", "y", "value")

    @property
    def has_fallbacks(self) -> bool:
        return self.objective.is_tiny

    @property
    def _packed(self) -> Sum:
        """The objective as the method and the derivative see it."""
        return self.objective.stacked() if self.stacks else self.objective

    def setup(self, init: Guess) -> Setup:
        objective = self._packed
        x = jax.tree.map(jnp.asarray, init.x)
        y = objective.no_multipliers()
        usable: Any = True if init.status is None else init.status <= int(Status.STALLED)
        if init.y is not None:
            y = select(usable, objective.pack(self._completed(x, init.y)), y)

        flags = [_flags(part, x) for part in (objective.f, objective.g) if part is not None]
        flags += objective.each(lambda term: _flags(term.h, term.K.output))
        valid, convex, vanishes = (jnp.all(joined(each, bool)) for each in zip(*flags, strict=True))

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
            monitor=_Monitor(y, infinity, jnp.zeros_like(infinity), jnp.int32(0)),
            fault=jnp.where(valid, fault, Fault.FUNCTION),
        )

    def view(self, context: _Context, monitor: _Monitor) -> SumWithBounds:
        return context.bounded

    def check(
        self, context: _Context, monitor: _Monitor, candidate: Pair, budget: Budget, work: Work
    ) -> tuple[_Monitor, Report]:
        objective = context.bounded.objective
        point = candidate
        if objective.has_only_sets:
            point = Pair(candidate.x, objective.no_multipliers())
        found = examine(context.bounded, point, monitor.farthest, context.vanishes, budget.tol)
        is_near = found.residual <= budget.tol
        if self.precision == jnp.float32:
            is_due = (monitor.checks % _CONFIRM_EVERY == 0) | (budget.iterations <= work.iterations)
            is_near |= is_due & (found.residual <= _ACCEPTABLE * budget.tol)

        def confirm(by_norms: Array) -> Array:
            by_entries = entrywise_residual(context.bounded, point, found.spare)
            return jnp.maximum(by_norms, by_entries)

        def is_stagnant(residual: Array) -> Array:
            return found.outside & (residual > _STAGNANT * monitor.residual)

        def seek_proof(unproved: tuple[Any, Array]) -> tuple[Any, Array]:
            drift = trees.subtract(candidate.y, monitor.y)
            normals, proved = separate(context.bounded, candidate.x, drift)
            return select(proved, normals, unproved[0]), proved

        def look_closer(so_far: tuple[Array, Any]) -> tuple[Array, Any]:
            residual, proof = so_far
            residual = when(is_near, confirm, residual)
            return residual, when(is_stagnant(residual), seek_proof, proof)

        y, infeasible = monitor.y, jnp.asarray(False)
        if objective.has_constraints:
            # Both are rare, and under one branch they make a GPU wait only once.
            is_rare = is_near | is_stagnant(found.residual)
            so_far = found.residual, (candidate.y, infeasible)
            residual, (y, infeasible) = when(is_rare, look_closer, so_far)
        else:
            residual = when(is_near, confirm, found.residual)

        is_start = budget.iterations == 0
        finite = jnp.isfinite(found.length) & ~jnp.isnan(found.value)
        status = jnp.where(residual <= budget.tol, Status.SOLVED, RUNNING)
        status = jnp.where(infeasible, Status.PRIMAL_INFEASIBLE, status)
        status = jnp.where(finite, status, jnp.where(is_start, Status.INVALID_DATA, Status.STALLED))
        farthest = jnp.maximum(monitor.farthest, found.length)
        return _Monitor(y, residual, farthest, monitor.checks + 1), Report(
            point=point,
            value=found.value,
            residual=residual,
            status=jnp.where(context.convex, status, Status.NON_CONVEX),
            acceptable=is_near & (residual <= _ACCEPTABLE * budget.tol),
            merit=merit_of(residual, is_near),
            x=jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(candidate.x)]),
        )

    def finish(self, context: _Context, ending: Ending, **fields: Any) -> Solution:
        status = fields["status"]
        fields["_fault"] = fault_of(status, fields["_fault"])
        objective = context.bounded.objective
        point = ending.point
        infeasible = status == int(Status.PRIMAL_INFEASIBLE)
        certificate = select(infeasible, ending.monitor.y, objective.no_multipliers())
        steps = self._tuning(objective, point.x, ending.memory).steps
        degenerate = is_degenerate(objective, point, steps, fields["residual"])
        return TermsSolution(
            x=point.x,
            y=objective.stacking.unpack(point.y)[: self.given],
            certificate=objective.stacking.unpack(certificate)[: self.given],
            degenerate=degenerate & (status <= int(Status.STALLED)),
            state=ending.memory,
            **fields,
        )

    def root(self, solution: Any) -> tuple[Pair, Anchor]:
        fixed = jax.lax.stop_gradient(self)
        objective = fixed._packed
        root = Pair(solution.x, objective.pack(fixed._completed(solution.x, solution.y)))
        tuning = self._tuning(objective, solution.x, solution.state)
        # A failed solve may hold NaN, which even a zero cotangent would spread.
        usable = solution.status <= int(Status.STALLED)
        tuning = select(usable, tuning, jax.tree.map(jnp.ones_like, tuning))
        return root, Anchor.of(solution, tuning)

    def verify(self, root: Pair, constants: Anchor) -> tuple[Pair, Anchor]:
        return refined(self._step(constants), root, constants, is_picture=self.objective.is_picture)

    def _step(self, anchor: Anchor) -> Callable[[Pair], Pair]:
        objective = self._packed
        return lambda point: objective.step(point, anchor.tuning.steps)

    def condition(self, root: Pair, constants: Anchor) -> Pair:
        return trees.subtract(root, self._step(constants)(root))

    def inverse(self, root: Pair, constants: Anchor) -> tuple[Solve, Solve]:
        return inverses(self._step(constants), root, constants)

    def outputs(self, root: Pair, constants: Anchor) -> dict[str, Any]:
        objective = self._packed
        value = optimal_value(objective, root, constants.tuning.steps)
        return {"x": root.x, "y": objective.stacking.unpack(root.y)[: self.given], "value": value}

    def _completed(self, x: Any, y: tuple[Any, ...]) -> tuple[Any, ...]:
        """The user's multipliers, and that of `f` if it is a term."""
        for h, K in self.objective.terms[self.given :]:
            image = K.apply(x)
            y += (in_types_of(image, h.value_and_grad(image)[1]),)
        return y

    def _tuning(self, objective: Sum, x: Any, memory: Any) -> Tuning:
        """Packed steps that converge: those that the method kept, unless it is the user's own."""
        if isinstance(memory, Tuning):
            return Tuning(Pair(memory.steps.x, objective.pack(memory.steps.y)), memory.relaxation)
        metric = Metric.of(SumWithBounds.at(objective, x, self.precision), x)
        floor = metric.problem.curvature.diagonal(x, curvature_weight(1))
        return Tuning(metric.steps(metric.unit_steps(), floor), jnp.ones((), self.precision))


def fault_of(status: Array, fault: Array) -> Array:
    """Data that passed the set-up and failed the first check has a bad start."""
    bad_start = (status == int(Status.INVALID_DATA)) & (fault == int(Fault.NONE))
    return jnp.where(bad_start, int(Fault.START), fault)


def _flags(function: Function, like: Any) -> tuple[Array, Array, Array]:
    """Whether it is valid, whether it is convex, and whether it is 0 at the origin."""
    return function.valid(), function.convex(), function(trees.zeros(like)) == 0


def _is_finite(*parts: Any) -> Array:
    return all_finite(0, *jax.tree.leaves(parts))


def check_arguments(
    f: Any, g: Any, x0: Any, terms: Any, init: Any, *, prefers_proxes: bool, stacks: bool = False
) -> tuple[SumOfTerms, Guess]:
    """The problem and its start.

    With `prefers_proxes`, the steps are freed from the curvature of `f` where that can be done. An
    `f` whose prox acts entry by entry takes the place of a missing `g`, and a misfit through an
    operator becomes one more term.
    """
    pairs = _pairs(terms)
    smooth: Any = None if f is None else require_smooth(f)
    penalty = zero() if g is None else _with_prox(g, "g")
    functions = [_with_prox(h, f"terms[{index}]") for index, (h, _) in enumerate(pairs)]
    matrices = [K for _, K in pairs if hasattr(K, "dtype") and not callable(K)]
    precision = float_dtype(*jax.tree.leaves((x0, smooth, penalty, functions)), *matrices)
    x0 = as_tree(x0, "x0", precision)
    layout = layout_of(x0, precision)
    example = layout.example()

    bound_terms = []
    for index, (h, (_, given)) in enumerate(zip(functions, pairs, strict=True)):
        K = bind(given, example, f"terms[{index}]")
        with _blaming(f"terms[{index}]"):
            bound_terms.append(Term(h.bind(K.output), K))
    smooth = None if smooth is None else smooth.bind(example)
    if prefers_proxes and g is None and smooth is not None and _is_entrywise(smooth, example):
        smooth, penalty = None, smooth
    guess = _guess(init, x0, layout, bound_terms)
    misfit = smooth.as_misfit(example) if prefers_proxes and smooth is not None else None
    if misfit is not None:
        operator, target, weights = misfit
        K = bind(operator, example, "f")
        bound_terms.append(Term(shifted(squared_l2(weights), target).bind(K.output), K))
        smooth = None
    variable = tuple(jax.tree.leaves(example))
    apart = Stacking.apart(len(bound_terms))
    objective = Sum(smooth, penalty.bind(example), tuple(bound_terms), variable, apart)
    return SumOfTerms(objective, precision, len(pairs), stacks), guess


def _is_entrywise(function: Function, example: Any) -> bool:
    # On single numbers every function has blocks, also one whose prox is an inner iteration.
    return any(leaf.size > 1 for leaf in jax.tree.leaves(example)) and has_blocks(function, example)


def _pairs(terms: Any) -> list[tuple[Any, Any]]:
    if not isinstance(terms, list | tuple):
        raise TypeError(f"`terms` must be a list of pairs (h, K), but is {type(terms).__name__}.")
    for index, term in enumerate(terms):
        if not (isinstance(term, list | tuple) and len(term) == 2):
            raise TypeError(
                f"`terms[{index}]` must be a pair (h, K), with None as K for the identity, but is "
                f"{type(term).__name__}. Pass even a single pair in a list."
            )
    return [(h, K) for h, K in terms]


def _with_prox(given: Any, name: str) -> Function:
    if not isinstance(given, Function):
        if callable(given):
            as_function(given, name)  # It has its own advice for a factory that was not called.
        raise TypeError(
            f"The function of `{name}` has no prox: it is {type(given).__name__}. Take one from "
            "osop.functions, build your own with proximable(value, prox), or pass a smooth one as "
            "`f`."
        )
    nodes = [given]
    while nodes:
        node = nodes.pop()
        if isinstance(node, Function) and type(node).prox is Function.prox:
            raise TypeError(
                f"The function of `{name}` has no prox. Define `{type(node).__name__}.prox`."
            )
        nodes += _inner_functions(node)
    return as_function(given, name)


def _inner_functions(outer: Function) -> list[Function]:
    def is_inner(node: Any) -> bool:
        return isinstance(node, Function) and node is not outer

    # A user's own class may hold a function only for its value.
    is_ours = type(outer).__module__.startswith("osop_jax.")
    return list(filter(is_inner, jax.tree.leaves(outer, is_leaf=is_inner))) if is_ours else []


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"The function of `{name}` does not fit `K @ x`. {error}") from error


def _guess(init: Any, x0: Any, layout: Layout, terms: list[Term]) -> Guess:
    if init is None:
        return Guess(x0)
    if not isinstance(init, Solution):
        return Guess(layout.conform(init, "init"))
    x = layout.conform(init.x, "init")
    multipliers = getattr(init, "y", None)
    if not isinstance(multipliers, tuple):  # It solved another kind of problem.
        return Guess(x)
    if len(multipliers) != len(terms):
        raise ValueError(
            f"`init` has multipliers for {len(multipliers)} terms, but there are "
            f"{len(terms)}. To start from its point alone, pass `init.x`."
        )
    y = tuple(
        layout_of(term.K.output, layout.dtype).conform(part, f"init.y[{index}]")
        for index, (term, part) in enumerate(zip(terms, multipliers, strict=True))
    )
    return Guess(x, y, init.status, init.state)
