"""The primal-dual hybrid gradient method for programs, which needs only products with the matrices.

One step `T` is

    x⁺ = clip(x − τ(Qx + q + Aᵀy)),    y⁺ = σ (v − project(v)),  where  v = y/σ + A(2x⁺ − x).

Halpern's iteration pulls the reflected step towards an anchor, and restarts when the residual
`Tz − z` has fallen. The restarts and the control of the primal weight are those that Lu, Peng and
Yang describe for cuPDLPx. `pdhg_epoch` iterates between restarts. The steps, which `pdhg_steps`
defines, change only at one.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.control import when
from osop_jax.backend.tracing.pytree import pytree, select
from osop_jax.core import Budget, Method, Work
from osop_jax.core.arrays import epsilon
from osop_jax.core.optimizers import hold
from osop_jax.core.recipes import storable
from osop_jax.programs.method import ProgramMethod
from osop_jax.programs.pdhg_epoch import BLOCK, Anchor, Epoch, Stepped, gradient_at
from osop_jax.programs.pdhg_steps import (
    Magnitudes,
    Metric,
    Pair,
    feedback_parts,
    first_weights,
    metric_at,
)
from osop_jax.programs.scaled import Candidate, Progress, ScaledProgram
from osop_jax.scaling.learner import Learned, Learner, LogWeightLearner, make_learner
from osop_jax.scaling.shapes import check_start, start_like

# A restart comes when the residual has fallen to the first share, or to the second and then risen.
_SUFFICIENT = 0.2
_NECESSARY = 0.5

# A steady residual cannot fall, and a ray shows only through restarts that keep the steps. So they
# come after so many iterations, and change no step until all iterations have grown by this factor.
_STEADY_EPOCH = 100
_STEADY_WAIT = 1.5

# These have one value without learning, and one with it. Learning needs restarts to learn at, and
# it does some of the work of `ω`.
_LONGEST_EPOCH = 0.36, 0.1  # As a share of all iterations.
_PROPORTIONAL = 0.99, 0.5  # The gain of the controller of `log ω`.

# The gain on its integral, and how much of that each restart keeps.
_INTEGRAL = 0.01
_INTEGRAL_KEPT = 0.3
_LONGEST_MOVE = 1e12  # In equilibrated units. Beyond it, `ω` is running off.

_LEARNING_RATE = 1.1
_DECAY = 0.1
_BOUND = 8.0  # On a log-weight.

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
        last: The last step. The checks see its image, which before the first step is the start.
        age: The iterations since the last restart, which set the `anchor`.
        restarts, adapted_at: Those that could change the steps, and the iteration of the last.
        first_residual: That of the step from the anchor.
        is_steady: Whether the residual has stopped changing, as it does if there is no solution.
        is_due: Whether the next block begins with a restart.
        base: The logarithms of the weights before any learning, to which `learned` adds.
        unit: Those weights in the user's units.
        y_bounds: The multipliers of the bounds at that image.
    """

    anchor: Anchor
    last: Stepped
    y_bounds: Array
    learned: Learned
    balance: _Balance
    metric: Metric
    base: Array
    unit: Array
    age: Array
    iterations: Array
    restarts: Array
    adapted_at: Array
    evaluations: Array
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
            anchor=Anchor(point, *map(jnp.zeros_like, point)),
            last=Stepped.unmoved(point),
            y_bounds=y[rows.size :],
            learned=self._log_learner().init(theta * Magnitudes.of(program).known),
            balance=_Balance(log_omega, zero, log_omega, zero + jnp.inf),
            metric=Metric.unmeasured(point),
            base=base,
            unit=unit,
            age=none,
            iterations=none,
            restarts=none,
            adapted_at=none,
            evaluations=none,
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
        new = when(count > 0, lambda old: self._block(problem, old, count), new)
        # The check makes a pair of products. The last made two more to test a near point entry by
        # entry, and two to test a ray.
        was_near = state.progress.by_norms <= state.progress.tol
        checks = 1 + 2 * was_near.astype(jnp.int32) + 2 * state.is_steady.astype(jnp.int32)
        new = new._replace(evaluations=new.evaluations + checks)
        patience = self.patience(budget.tol.dtype)
        return new, Work(count, new.evaluations - state.evaluations, patience=patience)

    def output(self, program: ScaledProgram, state: State) -> Pair:
        return state.last.image

    def candidate(self, problem: ScaledProgram, state: State) -> Candidate:
        x, y = state.last.image
        # The last step, the move since the restart and the point itself take turns as the ray.
        turn = state.iterations // BLOCK % 3
        dx, dy = select(turn == 0, state.last.step, select(turn == 1, state.last.move, Pair(x, y)))
        ray = dx, jnp.pad(dy, (0, x.size))
        return Candidate(x, jnp.concatenate([y, state.y_bounds]), None, ray, state.is_steady)

    def observe(self, problem: ScaledProgram, state: State, progress: Progress) -> State:
        return state._replace(progress=progress)

    def preconditioner(self, state: State) -> Array:
        """`d`, and then `ωw`."""
        n = state.last.image.x.size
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
        move = state.last.move
        has_moved = state.restarts > 0
        left = jnp.maximum(1 - state.restarts.astype(move.x.dtype) / _ADAPTIVE_RESTARTS, 0)
        adapts = ~state.is_steady | (state.iterations >= _STEADY_WAIT * state.adapted_at)
        limit = _WIDEST_CHANGE * left * (has_moved & adapts)
        learns = self._learns(program) & (limit > 0)
        parts = feedback_parts(program, state.metric, move, state.last.step)
        learned = self._log_learner().update(state.learned, *parts, usable=learns)
        old = state.learned.parameter
        theta = jnp.clip(learned.parameter, old - limit, old + limit)
        learned = dataclasses.replace(learned, parameter=theta)
        metric, products = when(
            learns | ~has_moved,
            lambda old: metric_at(program, state.base + theta, old[0]),
            (state.metric, jnp.int32(0)),
        )
        gain = self._setting(program, _PROPORTIONAL)
        primal, dual = metric.lengths(move)
        if not program.is_linear:
            dual = jnp.maximum(dual, metric.least_omega(move) * primal)
        balance = _balanced(state.balance, primal, dual, state.progress, gain, limit)
        anchor = Anchor.at(program, state.last.image)
        first = Epoch(program, anchor, metric.steps(jnp.exp(balance.log_omega))).first()
        return state._replace(
            anchor=anchor,
            last=first,
            learned=learned,
            balance=select(adapts, balance, state.balance),
            metric=metric,
            age=jnp.int32(0),
            restarts=state.restarts + adapts,
            adapted_at=jnp.where(adapts, state.iterations, state.adapted_at),
            evaluations=state.evaluations + learns + products + 2,
            first_residual=first.residual,
        )

    def _block(self, program: ScaledProgram, state: State, count: Array) -> State:
        """Make `count` iterations, and decide on a restart."""
        steps = state.metric.steps(jnp.exp(state.balance.log_omega))
        last = Epoch(program, state.anchor, steps).advance(state.last, state.age, count)
        age = state.age + count
        iterations = state.iterations + count

        residual = last.residual
        before = state.last.residual
        has_risen = (residual <= _NECESSARY * state.first_residual) & (residual > before)
        has_fallen = residual <= _SUFFICIENT * state.first_residual
        is_long = age >= self._setting(program, _LONGEST_EPOCH) * iterations
        is_steady = jnp.abs(residual - before) < epsilon(residual) ** 0.33 * residual
        # Only a bound that holds `x` exerts a force.
        force = -gradient_at(program, last.image)
        m = last.image.y.size
        is_held = last.image.x == jnp.where(force > 0, program.upper[m:], program.lower[m:])
        return state._replace(
            last=last,
            y_bounds=jnp.where(is_held, force, 0),
            age=age,
            iterations=iterations,
            evaluations=state.evaluations + count + 1,
            is_steady=is_steady,
            is_due=has_fallen | has_risen | is_long | (is_steady & (age >= _STEADY_EPOCH)),
        )

    def _setting(self, program: ScaledProgram, values: tuple[float, float]) -> Array:
        plain, learning = values
        return jnp.where(self._learns(program), learning, plain).astype(program.q.dtype)


def _centred(logarithms: Array, n: int) -> tuple[Array, Array]:
    """The `θ` and `log ω` that stand for the logarithms of `d` and `ωw`."""
    parts = jnp.split(logarithms, [n])
    middles = [(v.max() + v.min()) / 2 if v.size else jnp.zeros((), v.dtype) for v in parts]
    theta = jnp.concatenate([v - middle for v, middle in zip(parts, middles, strict=True)])
    return theta, middles[1] - middles[0]


def _balanced(
    old: _Balance, primal: Array, dual: Array, progress: Progress, gain: Array, limit: Array
) -> _Balance:
    """Steer `ω` towards the ratio of the lengths of the dual and the primal move."""
    imbalance = jnp.abs(jnp.log(progress.dual / progress.primal))
    is_best = (imbalance < old.imbalance) & (limit > 0)
    best, imbalance = select(is_best, (old.log_omega, imbalance), (old.best, old.imbalance))

    is_sound = jnp.minimum(primal, dual) > epsilon(primal)
    is_sound &= jnp.maximum(primal, dual) < _LONGEST_MOVE
    error = jnp.log(dual / primal) - old.log_omega
    integral = jnp.where(is_sound, _INTEGRAL_KEPT * old.integral + error, 0)
    change = jnp.where(is_sound, gain * error + _INTEGRAL * integral, best - old.log_omega)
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
