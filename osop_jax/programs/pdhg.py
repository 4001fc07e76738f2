"""The primal-dual hybrid gradient method for programs, which needs only products with the matrices.

One step `T` is

    x⁺ = clip(x − τ(Qx + q + Aᵀy)),    y⁺ = σ (v − project(v)),  where  v = y/σ + A(2x⁺ − x).

Halpern's iteration pulls the reflected step towards an anchor, and restarts when the residual
`Tz − z` has fallen. The restarts and the control of the primal weight are those that Lu, Peng and
Yang describe for cuPDLPx. The steps, which `pdhg_steps` defines, change only at a restart.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.control import when, while_in_blocks
from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core import Budget, Method, Work
from osop_jax.core.arrays import epsilon
from osop_jax.core.optimizers import hold
from osop_jax.core.recipes import storable
from osop_jax.linalg.vectors import fold
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.pdhg_steps import (
    Magnitudes,
    Metric,
    Pair,
    feedback_parts,
    first_weights,
    metric_at,
    row_products,
)
from osop_jax.programs.scaled import Candidate, Progress, ScaledProgram
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner, make_learner
from osop_jax.scaling.shapes import check_start, start_like

BLOCK = 50
"""The iterations between checks. A check costs about as much as four of them."""

# A restart comes when the residual has fallen to the first share, or to the second and then risen,
# or when the iterations since the last are the third share of all.
_SUFFICIENT = 0.2
_NECESSARY = 0.5
_LONGEST_EPOCH = 0.36

# The gains of the controller of `log ω`, and how much of its integral each restart keeps.
_PROPORTIONAL = 0.99
_INTEGRAL = 0.01
_INTEGRAL_KEPT = 0.3
_LONGEST_MOVE = 1e12  # In equilibrated units. Beyond it, `ω` is running off.

_LEARNING_RATE = 1.1
_DECAY = 0.1
_BOUND = 5.0  # On a log-weight. From 3 to 8 do about as well.

# The safeguard. A restart may change each logarithm by at most `_WIDEST_CHANGE`, and that limit
# falls to nothing over so many restarts. Few solves make a tenth of them.
_WIDEST_CHANGE = 20.0
_ADAPTIVE_RESTARTS = 1000


class _Balance(NamedTuple):
    """The controller of the primal weight.

    Attributes:
        best: The `log ω` under which the primal and dual residuals were nearest each other.
        imbalance: The logarithm of their ratio then.
    """

    log_omega: Array
    integral: Array
    best: Array
    imbalance: Array


class State(NamedTuple):
    """Where the iteration stands.

    Attributes:
        image: `T(point)`, which is what the checks see. Before the first step it is the start.
        age: The iterations since the last restart, which set the `anchor`.
        residual, first_residual: The norm of `image − point` at the last check, and at `anchor`.
        is_steady: Whether that norm has stopped changing, as it does if there is no solution.
        is_due: Whether the next block begins with a restart.
        base: The logarithms of the weights before any learning, to which `learned` adds.
        unit: Those weights in the user's units.
        y_bounds: The multipliers of the bounds at `image`.
    """

    point: Pair
    image: Pair
    anchor: Pair
    y_bounds: Array
    learned: Learned
    balance: _Balance
    metric: Metric
    base: Array
    unit: Array
    age: Array
    iterations: Array
    restarts: Array
    evaluations: Array
    residual: Array
    first_residual: Array
    is_steady: Array
    is_due: Array
    progress: Progress


@pytree
class PDHG(ProgramMethod):
    """See `os_pdhg` and `pdhg`.

    Attributes:
        start: The weights to start from, in the user's units.
    """

    learner: Learner
    start: Array | None

    default_max_iter: ClassVar[int] = 500_000
    equilibrates: ClassVar[bool] = True
    factors: ClassVar[bool] = False
    differentiates_products: ClassVar[bool] = False

    def patience(self, dtype: Any) -> int:
        """In checks."""
        return 1000

    def init(  # type: ignore[override]
        self, program: ScaledProgram, x: Array, y: Array, slack: Array | None = None
    ) -> State:
        columns, rows, cost = program.scaling
        base = first_weights(program)
        unit = jnp.exp(base) * jnp.concatenate([columns, rows / cost])
        point = Pair(x, y[: rows.size])
        zero = jnp.zeros((), x.dtype)
        none = jnp.int32(0)
        theta, log_omega = jnp.zeros_like(unit), zero
        if self.start is not None:
            theta, log_omega = _centred(jnp.log(start_like(self.start, unit) / unit), x.size)
        return State(
            point=point,
            image=point,
            anchor=point,
            y_bounds=y[rows.size :],
            learned=self._log_learner().init(theta * Magnitudes.of(program).known),
            balance=_Balance(log_omega, zero, log_omega, zero + jnp.inf),
            metric=Metric.unmeasured(point),
            base=base,
            unit=unit,
            age=none,
            iterations=none,
            restarts=none,
            evaluations=none,
            residual=zero,
            first_residual=zero,
            is_steady=jnp.bool_(False),
            is_due=jnp.bool_(True),
            progress=Progress.unknown(x),
        )

    def memory(self, state: State) -> tuple[Learned, Array]:
        return state.learned, state.balance.best

    def resume(
        self, program: ScaledProgram, x: Array, y: Array, memory: Any, slack: Array | None = None
    ) -> State:
        state = self.init(program, x, y)
        learned, log_omega = memory
        state = state._replace(learned=select(self._learns(program), learned, state.learned))
        return state._replace(balance=state.balance._replace(log_omega=log_omega, best=log_omega))

    def step(self, program: ScaledProgram, state: State) -> State:
        """A whole block of iterations."""
        return self.iterate(program, state, Budget(state.progress.tol, jnp.int32(BLOCK)))[0]

    def iterate(self, problem: ScaledProgram, state: State, budget: Budget) -> tuple[State, Work]:
        count = jnp.minimum(budget.iterations, BLOCK).astype(jnp.int32)
        new = when(state.is_due & (count > 0), lambda old: self._restart(problem, old), state)
        new = when(count > 0, lambda old: _block(problem, old, count), new)
        # The check makes a pair of products. The last made two more to test a near point entry by
        # entry, and two to test a ray.
        was_near = state.progress.by_norms <= state.progress.tol
        checks = 1 + 2 * was_near.astype(jnp.int32) + 2 * state.is_steady.astype(jnp.int32)
        new = new._replace(evaluations=new.evaluations + checks)
        patience = self.patience(budget.tol.dtype)
        return new, Work(count, new.evaluations - state.evaluations, patience=patience)

    def output(self, program: ScaledProgram, state: State) -> Pair:
        return state.image

    def candidate(self, problem: ScaledProgram, state: State) -> Candidate:
        x, y = state.image
        # The last step, the move since the restart and the point itself take turns as the ray.
        turn = state.iterations // BLOCK % 3
        origin = select(turn == 0, state.point, state.anchor)
        dx, dy = _difference(state.image, jax.tree.map(lambda v: v * (turn < 2), origin))
        ray = dx, jnp.pad(dy, (0, x.size))
        return Candidate(x, jnp.concatenate([y, state.y_bounds]), None, ray, state.is_steady)

    def observe(self, problem: ScaledProgram, state: State, progress: Progress) -> State:
        return state._replace(progress=progress)

    def preconditioner(self, state: State) -> Array:
        """`d`, and then `ωw`."""
        n = state.image.x.size
        shift = jnp.where(jnp.arange(state.unit.size) < n, 0, state.balance.best)
        return state.unit * jnp.exp(state.learned.parameter + shift)

    def _learns(self, program: ScaledProgram) -> Array:
        return jnp.asarray(self.learner.is_on & Magnitudes.of(program).known)

    def _log_learner(self) -> LogWeightLearner:
        """By default, gradient descent. AdaGrad's steps would shrink while the best ones move."""
        if self.learner.optimizer is not None:
            return LogWeightLearner(self.learner, _BOUND, decay=_DECAY)
        rate = self.learner.rate
        return LogWeightLearner(Learner(rate, hold(optax.sgd(1.0))), _BOUND, rate, _DECAY)

    def _restart(self, program: ScaledProgram, state: State) -> State:
        """Learn from the move since the last restart, and anchor the iteration at its end."""
        move = _difference(state.image, state.anchor)
        has_moved = state.restarts > 0
        left = jnp.maximum(1 - state.restarts.astype(state.residual.dtype) / _ADAPTIVE_RESTARTS, 0)
        limit = _WIDEST_CHANGE * left * has_moved
        learns = self._learns(program) & (limit > 0)
        parts = feedback_parts(program, state.metric, move)
        learned = self._log_learner().update(state.learned, *parts, usable=learns)
        old = state.learned.parameter
        theta = jnp.clip(learned.parameter, old - limit, old + limit)
        learned = dataclasses.replace(learned, parameter=theta)
        metric, products = when(
            learns | ~has_moved,
            lambda old: metric_at(program, state.base + theta, old[0]),
            (state.metric, jnp.int32(0)),
        )
        balance = _balanced(state.balance, *metric.lengths(move), state.progress, limit)
        steps = metric.steps(jnp.exp(balance.log_omega))
        image = _step(program, steps, state.image)
        residual = _residual(program, steps, _difference(image, state.image))
        return state._replace(
            point=state.image,
            image=image,
            anchor=state.image,
            learned=learned,
            balance=balance,
            metric=metric,
            age=jnp.int32(0),
            restarts=state.restarts + 1,
            evaluations=state.evaluations + learns + products + 2,
            residual=residual,
            first_residual=residual,
        )


def _difference(first: Pair, second: Pair) -> Pair:
    return Pair(first.x - second.x, first.y - second.y)


def _centred(logarithms: Array, n: int) -> tuple[Array, Array]:
    """The `θ` and `log ω` that stand for the logarithms of `d` and `ωw`."""
    parts = jnp.split(logarithms, [n])
    middles = [(v.max() + v.min()) / 2 if v.size else jnp.zeros((), v.dtype) for v in parts]
    theta = jnp.concatenate([v - middle for v, middle in zip(parts, middles, strict=True)])
    return theta, middles[1] - middles[0]


def _gradient(program: ScaledProgram, point: Pair) -> Array:
    """That of the Lagrangian in `x`."""
    gradient = program.q + row_products(program)[1](point.y)
    return gradient if program.is_linear else gradient + program.hessian(point.x)


def _step(program: ScaledProgram, steps: Pair, point: Pair) -> Pair:
    """`T(point)`."""
    m = point.y.size
    region = program.region.head(m)
    x = point.x - steps.x * _gradient(program, point)
    x = jnp.clip(x, program.lower[m:], program.upper[m:])
    v = point.y / steps.y + row_products(program)[0](2 * x - point.x)
    return Pair(x, steps.y * region.normal(v, region.slack(v) if region.is_curved else None))


def _residual(program: ScaledProgram, steps: Pair, move: Pair) -> Array:
    """The length of a move, in the metric in which `T` does not expand."""
    coupling = 2 * row_products(program)[0](move.x)
    primal, dual = fold(sums=[move.x**2 / steps.x, move.y * (move.y / steps.y - coupling)])
    return jnp.sqrt(jnp.maximum(primal + dual, 0))


def _block(program: ScaledProgram, state: State, count: Array) -> State:
    """Make `count` iterations, which hold no reduction, and decide on a restart."""
    steps = state.metric.steps(jnp.exp(state.balance.log_omega))
    # An explicit step on `Q` leaves `T` only two-thirds averaged.
    reflection = 1.0 if program.is_linear else 0.5
    end = state.age + count

    def halpern(carry: tuple[Array, Pair, Pair]) -> tuple[Array, Pair, Pair]:
        age, point, image = carry
        pull = 1 / (age + 2).astype(point.x.dtype)

        def mixed(old: Array, new: Array, anchor: Array) -> Array:
            reflected = new + reflection * (new - old)
            return reflected + pull * (anchor - reflected)

        point = jax.tree.map(mixed, point, image, state.anchor)
        return age + 1, point, _step(program, steps, point)

    first = state.age, state.point, state.image
    age, point, image = while_in_blocks(lambda carry: carry[0] < end, halpern, first, BLOCK)

    residual = _residual(program, steps, _difference(image, point))
    iterations = state.iterations + count
    has_risen = (residual <= _NECESSARY * state.first_residual) & (residual > state.residual)
    has_fallen = residual <= _SUFFICIENT * state.first_residual
    is_long = age >= _LONGEST_EPOCH * iterations.astype(residual.dtype)
    # Only a bound that holds `x` exerts a force.
    force = -_gradient(program, image)
    m = image.y.size
    is_held = image.x == jnp.where(force > 0, program.upper[m:], program.lower[m:])
    return state._replace(
        point=point,
        image=image,
        y_bounds=jnp.where(is_held, force, 0),
        age=age,
        iterations=iterations,
        evaluations=state.evaluations + count + 1,
        residual=residual,
        is_steady=jnp.abs(residual - state.residual) < epsilon(residual) ** 0.33 * residual,
        is_due=has_fallen | has_risen | is_long,
    )


def _balanced(
    old: _Balance, primal: Array, dual: Array, progress: Progress, limit: Array
) -> _Balance:
    """Steer `ω` towards the ratio of the lengths of the dual and the primal move."""
    imbalance = jnp.abs(jnp.log(progress.dual / progress.primal))
    is_best = (imbalance < old.imbalance) & (limit > 0)
    best, imbalance = select(is_best, (old.log_omega, imbalance), (old.best, old.imbalance))

    is_sound = jnp.minimum(primal, dual) > epsilon(primal)
    is_sound &= jnp.maximum(primal, dual) < _LONGEST_MOVE
    error = jnp.log(dual / primal) - old.log_omega
    integral = jnp.where(is_sound, _INTEGRAL_KEPT * old.integral + error, 0)
    change = jnp.where(is_sound, _PROPORTIONAL * error + _INTEGRAL * integral, best - old.log_omega)
    return _Balance(old.log_omega + jnp.clip(change, -limit, limit), integral, best, imbalance)


@storable
def os_pdhg(
    *,
    optimizer: optax.GradientTransformation | None = None,
    learning_rate: float | None = None,
    preconditioner: Any = None,
) -> Method:
    """For large programs: restarted PDHG that learns a step for every column and every row.

    It factors nothing. An iteration is one product each with `A`, `Aᵀ` and `Q`. At each restart,
    `optimizer` takes a step in the logarithms of the weights that set the steps. The feedback is
    the squared length `Σ Δx²/τ + Σ Δy²/σ` of the move since the last restart.

    Args:
        optimizer: Learns the weights. By default gradient descent.
        learning_rate: The rate of that descent; by default 1.1.
        preconditioner: The weights to start from, such as an earlier `Solution.preconditioner`:
            one for each variable, in its units, and then one for each row of `A`, in the units of
            its multiplier. Each says how far that entry is expected to move.

    Example:
        >>> import osop_jax as osop
        >>> solution = osop.solve_qp(None, [-1, -2], [[1, 1]], u=1, lb=0, method="os_pdhg")
        >>> [round(v, 3) for v in solution.x.tolist()]
        [0.0, 1.0]
    """
    start = None if preconditioner is None else check_start(preconditioner)
    return PDHG(make_learner(optimizer, learning_rate, _LEARNING_RATE), start)


@storable
def pdhg() -> Method:
    """`os_pdhg` with no learning: Pock and Chambolle's steps, and one adaptive primal weight."""
    return os_pdhg(learning_rate=0.0)
