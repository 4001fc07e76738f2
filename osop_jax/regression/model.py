"""The quadratic model of a regression around a point, and its solution by `os_lbfgs`.

The unknown is the step, scaled so that the Hessian has a unit diagonal. So the scale of the columns
does not matter, and each model refines the last one's answer, which float32 needs.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.cpu.kernel import single_kernel
from osop_jax.backend.cpu.small_dense import diagonal_of, shared_product
from osop_jax.backend.platform import on_cpu
from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.composite.method import CompositeMethod, State
from osop_jax.composite.splitting import Estimate, ForwardBackward, Point, Splitting
from osop_jax.composite.step_size import STEP_FRACTION
from osop_jax.core import RUNNING, Budget, Problem, Report, Setup, Start, Work, loop
from osop_jax.core.arrays import divide, epsilon, max_abs
from osop_jax.core.options import Options
from osop_jax.core.solution import Status
from osop_jax.functions.base import Function
from osop_jax.linalg.matrices import Matrix
from osop_jax.linalg.vectors import probe_vector
from osop_jax.regression.blocks import Blocks, Grouped, GroupPenalty
from osop_jax.regression.outputs import Curvature

# A rough estimate of L will do, since the guard catches a step that is too long.
_POWER_STEPS = 6
_MARGIN = 1.3

# An eigenvalue that is worth deflating stands so far out that a few steps find it.
_DEFLATION_STEPS = 4

# Even bisection alone has used up the digits of float64 by then.
_MAX_ROOT_STEPS = 60
# A GPU takes a fixed number. The root is near 0 once the steps are short, and then one is exact.
_FIXED_ROOT_STEPS = 8


class _Bracket(NamedTuple):
    """A guess `t` at a root between `low` and `high`, and the latest point."""

    t: Array
    low: Array
    high: Array
    point: Array
    steps_left: Array


@pytree
class PenaltyChange(Function):
    """`d ↦ Σⱼ tauⱼ (|originⱼ + dⱼ| − |originⱼ|)`, accurate however small `d` is."""

    origin: Array
    tau: Array

    def __call__(self, x: Array) -> Array:
        sign = jnp.sign(self.origin)
        crossed = sign * (self.origin + x) <= 0
        return self.tau @ jnp.where(
            crossed, jnp.abs(self.origin + x) - sign * self.origin, sign * x
        )

    def prox(self, v: Array, gamma: Any) -> Array:
        return jnp.clip(-self.origin, v - gamma * self.tau, v + gamma * self.tau)

    def free(self, point: Array) -> Array:
        return (point != -self.origin) | (self.tau == 0)

    def confine(self, point: Array, target: Array) -> Array:
        same_side = jnp.sign(self.origin + point) * (self.origin + target) > 0
        return jnp.where(same_side | (self.tau == 0), target, -self.origin)

    def piece(self, point: Array) -> Array:
        """A label for each entry. The prox is affine between two results with the same labels."""
        return jnp.where(self.tau == 0, 0, jnp.sign(self.origin + point))


@pytree
class WithSquare(Function):
    """`d ↦ penalty(d) + (u·d)²/2`."""

    penalty: PenaltyChange
    u: Array

    def __call__(self, x: Array) -> Array:
        return self.penalty(x) + (self.u @ x) ** 2 / 2

    def prox(self, v: Array, gamma: Any) -> Array:
        """`penalty.prox(v − γtu)`, at the `t` that equals `u` times that point.

        `t − u·prox` is piecewise linear with a slope of at least 1, so each value brackets the
        root. Newton's method runs inside the bracket, and is exact once it stays on one piece.
        """
        penalty, u = self.penalty, self.u

        def at(t: Array) -> Array:
            return penalty.prox(v - gamma * t * u, gamma)

        def improve(bracket: _Bracket) -> _Bracket:
            t = bracket.t
            old = at(t)
            error = t - u @ old
            low = jnp.maximum(bracket.low, jnp.minimum(t, t - error))
            high = jnp.minimum(bracket.high, jnp.maximum(t, t - error))
            slope = 1 + gamma * (u @ jnp.where(penalty.free(old), u, 0))
            t -= error / slope
            new = at(t)
            exact = jnp.all(penalty.piece(old) == penalty.piece(new))
            t = jnp.where((low < t) & (t < high), t, (low + high) / 2)
            return _Bracket(t, low, high, new, jnp.where(exact, 0, bracket.steps_left - 1))

        zero = jnp.zeros((), v.dtype)
        start = _Bracket(zero, zero - jnp.inf, zero + jnp.inf, v, jnp.int32(_MAX_ROOT_STEPS))
        if on_cpu():
            return lax.while_loop(lambda bracket: bracket.steps_left > 0, improve, start).point

        def unless_exact(_: Any, bracket: _Bracket) -> _Bracket:
            return select(bracket.steps_left > 0, improve(bracket), bracket)

        return lax.fori_loop(0, _FIXED_ROOT_STEPS, unless_exact, start).point

    def free(self, point: Array) -> Array:
        return self.penalty.free(point)

    def confine(self, point: Array, target: Array) -> Array:
        return self.penalty.confine(point, target)


@pytree
class GramModel(Function):
    """`slope·d + dᵀHd/2`, with `H` stored. Several outputs may share it."""

    slope: Array
    hessian: Any

    def product(self, d: Array) -> Array:
        return shared_product(self.hessian, d)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        bend = self.product(x) + damping(x) * x
        return x @ (self.slope + bend / 2), self.slope + bend

    def splitting(self, g: PenaltyChange) -> Splitting:
        """Columns that are correlated, or not centred, give `H` one dominant eigenvalue. That part
        moves into the prox, where it no longer limits the step size."""
        u = lax.fori_loop(
            0,
            _DEFLATION_STEPS,
            lambda _, z: _rank_one(z, self.product(z)),
            diagonal_of(self.hessian),
        )
        rest = self.hessian - u[:, None] * u
        gershgorin = jnp.max(jnp.abs(rest) @ jnp.ones_like(u))
        bound = jnp.minimum(gershgorin, jnp.sqrt(jnp.sum(jnp.square(rest) @ jnp.ones_like(u))))
        return ForwardBackward(GramModel(self.slope, rest), WithSquare(g, u), _step_size(bound))

    def undeflated(self, g: Function) -> Splitting:
        """For a penalty whose prox cannot take in the dominant eigenvalue."""

        def power_step(_: Array, v: Array) -> Array:
            return self.product(divide(v, jnp.linalg.norm(v)))

        probe = probe_vector(self.slope.size, self.slope.dtype)
        norm = jnp.linalg.norm(lax.fori_loop(0, _POWER_STEPS, power_step, probe))
        return ForwardBackward(self, g, _step_size(_MARGIN * norm), "secant")


@pytree
class ProductModel(GramModel):
    """As `GramModel`, with `H = S(AᵀWA + ridge)S − uuᵀ` applied through products with `A`."""

    hessian: Matrix
    curvature: Curvature
    ridge: Array
    scale: Array
    u: Array | None = None

    def product(self, d: Array) -> Array:
        A = self.hessian
        w = self.scale * d
        whole = self.scale * (A.apply_transpose(self.curvature.times(A.apply(w))) + self.ridge * w)
        return whole if self.u is None else whole - self.u * (self.u @ d)

    def splitting(self, g: PenaltyChange) -> Splitting:
        """Power steps find `u`, and then the norm of the rest. They share a loop, so that the
        products are compiled once."""

        def power_step(count: Array, vectors: tuple[Array, Array]) -> tuple[Array, Array]:
            u, v = vectors
            deflating = count < _DEFLATION_STEPS
            z = jnp.where(deflating, u, divide(v, jnp.linalg.norm(v)))
            image = self.product(z)
            return select(deflating, (_rank_one(z, image), v), (u, image - u * (u @ z)))

        probe = probe_vector(self.scale.size, self.scale.dtype)
        start = jnp.sign(self.scale), probe
        u, v = lax.fori_loop(0, _DEFLATION_STEPS + _POWER_STEPS, power_step, start)
        gamma = _step_size(_MARGIN * jnp.linalg.norm(v))
        return ForwardBackward(dataclasses.replace(self, u=u), WithSquare(g, u), gamma, "secant")


def _rank_one(z: Array, image: Array) -> Array:
    """`u = Hz/√(zᵀHz)`, given `Hz`. Whatever `z` is, `H − uuᵀ` is semidefinite."""
    return divide(image, jnp.sqrt(jnp.maximum(z @ image, 0)))


def _step_size(curvature: Array) -> Array:
    """Bounded, because the prox of `WithSquare` loses as many digits as γ has."""
    return STEP_FRACTION / jnp.maximum(curvature, epsilon(curvature) ** 0.25)


def damping(like: Array) -> float:
    """Curvature added in every direction, so that rounding cannot make the model concave."""
    return 4 * epsilon(like)


@pytree
class StoppingRule:
    """How far to solve a model: to cut its residual by `reduction`, but not far past `enough`."""

    reduction: Array
    enough: Array
    iterations: Array

    def target(self, first: Array) -> Array:
        """The residual to reach, from the `first`."""
        # Ask for no more than rounding allows, but always for one digit.
        floor = jnp.clip(self.enough, 100 * epsilon(first) * first, first / 10)
        return jnp.maximum(jnp.maximum(self.reduction * first, floor), jnp.finfo(first.dtype).tiny)


@pytree
class Step:
    """The outcome of solving a model. For `deferred`, see `core.hints.fallback`."""

    w: Array
    memory: Any
    iterations: Array
    evaluations: Array
    deferred: Array

    @classmethod
    def none(cls, w: Array, memory: Any) -> "Step":
        """A step that stays at `w`."""
        return cls(w, memory, jnp.int32(0), jnp.int32(0), jnp.bool_(False))

    def then(self, later: "Step") -> "Step":
        """A later step, with this one's costs added."""
        iterations = self.iterations + later.iterations
        evaluations = self.evaluations + later.evaluations
        return Step(later.w, later.memory, iterations, evaluations, self.deferred | later.deferred)


@pytree
class _ModelProblem(Problem):
    """The test of a model's solve. `weight` puts each entry of the residual in the gap's units."""

    weight: Array

    @property
    def patience(self) -> int:  # type: ignore[override]
        """Five times the memory: by then the pairs have nothing more to give. On a GPU's route
        each pass of the loop is a block of iterations."""
        return 100 if on_cpu() else 7

    def check(
        self, context: None, monitor: None, candidate: Estimate, budget: Budget, work: Work
    ) -> tuple[None, Report]:
        point = candidate.evaluation
        assert point is not None
        residual = max_abs(self.weight * point.residual) / point.gamma
        residual = jnp.where(point.is_pending, jnp.inf, residual)
        solved = (residual <= budget.tol) & (budget.iterations > 0)
        status = jnp.where(solved, Status.SOLVED, RUNNING)
        return None, Report(point.output, point.envelope, residual, status, merit=point.envelope)


class ScaledModel(NamedTuple):
    """The model and the penalty, in the variable `d` of `w + scale·d`.

    A coefficient whose `scale` is 0 has no effect on the loss, and is set to 0.

    Attributes:
        unit: As in `Fit`.
    """

    smooth: GramModel
    w: Array
    tau: Array
    unit: Array
    scale: Array
    blocks: Blocks

    @property
    def origin(self) -> Array:
        return divide(self.w, self.scale)

    def penalty(self) -> PenaltyChange:
        """That of single coefficients."""
        return PenaltyChange(self.origin, self.tau * self.scale)

    def splitting(self) -> tuple[Splitting, Function]:
        """With the penalty itself, since the splitting's may hold more."""
        if isinstance(self.blocks, Grouped):
            groups = GroupPenalty(self.blocks, self.tau, self.origin, self.scale)
            return self.smooth.undeflated(groups), groups
        penalty = self.penalty()
        return self.smooth.splitting(penalty), penalty

    def weight(self) -> Array:
        """What puts each entry of a gradient in the units of the residual."""
        return divide(1, self.unit * self.scale)

    def coefficients(self, d: Array, penalty: Any) -> Array:
        """Those after the step `d`. Scaling back alone would leave rounding in place of a zero."""
        return jnp.where(d == -penalty.origin, 0, self.w + self.scale * d)


def solve_model(
    method: CompositeMethod, memory: Any, model: ScaledModel, rule: StoppingRule
) -> Step:
    """Minimise the model by a method for `f + g`, which starts with this memory."""
    splitting, penalty = model.splitting()
    gamma = splitting.gamma
    problem = _ModelProblem(model.weight())
    first_move = penalty.prox(-gamma * model.smooth.slope, gamma)
    first = max_abs(problem.weight * first_move) / gamma
    options = Options(rule.target(first), rule.iterations)

    zero = jnp.zeros_like(model.w)
    state = State(Point.pending(zero, gamma), method.forget(memory))
    carry = loop.first_carry(state, Setup(Start(zero), zero), options)
    task = loop.Task(problem, method)
    fixed = loop.Fixed(None, splitting)
    carry = single_kernel(loop.advance, task, fixed, carry, options)
    w = model.coefficients(carry.best.point, penalty)
    counts = carry.counts
    return Step(w, carry.state.memory, counts.iterations, counts.evaluations, jnp.bool_(False))
