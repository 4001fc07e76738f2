"""When the default method leaves splitting for an interior point, and when it comes back."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select
from osop_jax.linalg.vectors import fold
from osop_jax.programs.conic import barrier, newton_system, pairs
from osop_jax.programs.conic.form import ConicForm, Point
from osop_jax.programs.scaled import Progress

SPLITTING, INTERIOR, POLISH = range(3)

BLOCK = 25
"""The iterations of splitting between checks."""

_INTERIOR_STEPS = 15  # The usual number.
_LARGEST_ORDER = 500  # Of a PSD block. Beyond it an interior step takes minutes.

# Rough costs in microseconds. Only their ratios matter.
_CALL = 10
_PER_ENTRY = 5e-3
_PER_ROW = 5e-2
_PER_FLOP = 5e-5

INTERIOR_SOLVES = 3
"""The linear solves of an interior step, before refinement."""

_MOST_INTERIOR_STEPS = 150
_STRIKES = 5  # So many steps in a row without progress end the phase.
_MOST_FAILURES = 3  # Rounding may break a factor, which more damping then mends.
_DAMPING = 1e4  # By this factor for each failure.
_SHORT_STEP = 0.1  # One that is shorter makes the next cautious.
_LEAST_CHANGE = 0.05  # Of the logarithm of the gap, which grows if there is no solution.
_SATURATED = 0.5
_FADED = 1e-3  # Once the gap is this far below the error, reducing it is no progress.
# The start is moved inside by this many times its error, within the limits.
_DISTANCE = 10
_LEAST_DISTANCE = 1e-3
_MOST_DISTANCE = 0.2
_FINE = 1e-3  # Of the tolerance. Polishing that gets so far has succeeded.
_FURTHER_STEPS = 3


class Plan(NamedTuple):
    """What is known from the sizes alone.

    Attributes:
        price: How many iterations of splitting cost as much as the finish; None for no finish.
        cheap: Whether a Newton step costs about as much as a check. Splitting is then only the
            last resort.
        polish_price: Likewise for one step of polishing.
    """

    price: float | None = None
    cheap: bool = False
    polish_price: float = 0

    @property
    def polishes(self) -> bool:
        """Whether polishing adds little to the price. Without it the point still passes."""
        return self.price is not None and self.polish_price <= self.price / 4


def plan(program: ConicForm) -> Plan:
    """Weigh a Newton step against an iteration of splitting."""
    route = newton_system.route(program)
    # Complex arithmetic takes four times the operations, as 1.6 times the order would.
    orders = [*program.cones.psd, *(1.6 * order for order in program.cones.complex_psd)]
    m, n = program.A.shape
    possible = m and program.geometry.has_barrier and max(orders, default=0) <= _LARGEST_ORDER
    if possible and pairs.is_listed(program):  # Only an interior step is cheap on such cliques.
        return Plan(_INTERIOR_STEPS * 8, cheap=True, polish_price=float("inf"))
    if route == "cg" or not possible:
        return Plan()
    entries = max(leaf.size for leaf in jax.tree.leaves(program.solver.A))
    congruence = _PER_FLOP * sum(4 * order**3 for order in orders)
    eigenvalues = sum(order**2 for order in orders) / 10 + 2.5 * congruence
    products = entries * (_PER_ENTRY / 5 if route == "dense" else _PER_ENTRY)
    iteration = _CALL + _PER_ROW * (m + n) + products + eigenvalues
    if route == "sparse":
        factor = 10 * iteration  # The fill is not known, and slows both alike.
    elif route == "dense":
        factor = n * congruence + _PER_FLOP * n**2 * (2 * m + n / 3)
    else:
        factor = n * (congruence + products + _PER_ENTRY * m) + _PER_FLOP * n**3 / 3
    # A semismooth step's congruences come in pairs.
    polish_price = 2 + (factor + n * congruence) / iteration
    if route == "condensed" and pairs.pays(program):
        factor = 2 * _PER_ENTRY * entries**2 + _PER_FLOP * n**3 / 3
    # Beside its factor, an interior step takes about eight solves and as many eigendecompositions.
    price = _INTERIOR_STEPS * (8 + factor / iteration)
    return Plan(price, program.solver.factors_cheaply, polish_price)


class Best(NamedTuple):
    """The point of least `rank` so far, with that rank and its error."""

    point: Point
    error: Array
    rank: Array

    @classmethod
    def unchecked(cls, point: Point) -> "Best":
        inf = jnp.full((), jnp.inf, point.x.dtype)
        return cls(point, inf, inf)

    def or_origin(self, forget: Array) -> "Best":
        """This point, or if told to `forget` it, the origin with an unknown error."""
        return select(forget, Best.unchecked(Point(*map(jnp.zeros_like, self.point))), self)


class Path(NamedTuple):
    """Where the interior-point method stands.

    Attributes:
        gap: `sᵀy + κ`, after the last step.
        change: How much that step changed the gap's logarithm. It is NaN if the step failed.
        steps: Those of this attempt. While it is 0, the other fields mean nothing.
        strikes: How many of the latest steps in a row made no progress.
        failures: How many of the steps gave no finite point.
    """

    kappa: Array
    gap: Array
    change: Array
    length: Array
    steps: Array
    strikes: Array
    failures: Array

    @classmethod
    def first(cls, one: Array) -> "Path":
        return cls(one, one, one, one, jnp.int32(0), jnp.int32(0), jnp.int32(0))

    @property
    def has_stalled(self) -> Array:
        return (
            (self.failures >= _MOST_FAILURES)
            | (self.strikes >= _STRIKES)
            | (self.steps >= _MOST_INTERIOR_STEPS)
        )


def interior_step(
    program: ConicForm, path: Path, start: Best, last: Point, tol: Array
) -> tuple[Point, Path]:
    """Make one step, from the `last` point or at first from `start`."""
    distance = jnp.clip(_DISTANCE * start.error, _LEAST_DISTANCE, _MOST_DISTANCE)
    distance = jnp.where(start.error <= tol, start.error, distance)
    entered = barrier.enter(program, start.point, distance)
    begins = path.steps == 0
    at = select(begins, entered, barrier.Interior(last, path.kappa))
    strikes, failures = (jnp.where(begins, 0, count) for count in (path.strikes, path.failures))
    damping = program.solver.regularisation[0] * (_DAMPING ** failures.astype(distance.dtype) - 1)
    newton = barrier.Linearised(program, at.point, damping=damping)
    new, length = barrier.step(newton, at.kappa, ~begins & (path.length < _SHORT_STEP))
    size, gap = fold([new.point.x], [new.point.s * new.point.y])
    gap += new.kappa
    sound = jnp.isfinite(size + gap)
    change = jnp.where(sound, jnp.log(gap / (newton.gap + at.kappa)), jnp.nan)
    new = select(sound, new, at)
    return new.point, Path(
        new.kappa, gap, change, length, path.steps + 1, strikes, failures + ~sound
    )


def judged(path: Path, progress: Progress, best: Best) -> Path:
    """Count a strike unless the last step lowered the error, or moved a gap that still matters."""
    moved = (jnp.abs(path.change) > _LEAST_CHANGE) & (path.gap > _FADED * progress.error)
    # Far from a solution the error is saturated, and only the length of a step tells.
    moved |= (progress.error > _SATURATED) & (path.length > _SHORT_STEP)
    progressed = moved | (progress.rank < (1 - _LEAST_CHANGE) * best.rank)
    return path._replace(strikes=jnp.where(progressed, 0, path.strikes + 1))


class Schedule(NamedTuple):
    """The phase of the next step, and what decides the one after.

    Attributes:
        made: The iterations of splitting so far.
        attempts: How often the interior-point method has been started.
        waited: The iterations of splitting when that last happened.
        rate: How much the logarithm of the best error falls in a block of splitting, smoothed.
        warm: Whether the start is the solution of other data, and not yet polished.
    """

    phase: Array
    made: Array
    attempts: Array
    waited: Array
    rate: Array
    warm: Array

    @classmethod
    def first(cls, plan: Plan, like: Array) -> "Schedule":
        """The first check needs a point of the cones, which either phase gives with no step."""
        phase = jnp.int32(POLISH if plan.cheap else SPLITTING)
        none = jnp.int32(0)
        return cls(phase, none, none, none, jnp.zeros((), like.dtype), jnp.bool_(False))


def last_attempt(plan: Plan) -> int:
    """The number of the interior-point method's last attempt, which starts from the origin."""
    return 3 if plan.cheap else 2


def advance(
    old: Schedule, plan: Plan, path: Path, progress: Progress, best_error: Array
) -> Schedule:
    """Choose the next phase, once the last step's point has been checked."""
    assert plan.price is not None
    passed = progress.passed
    gain = jnp.log(jnp.maximum(jnp.minimum(best_error, 1) / progress.error, 1))
    rate = (old.rate + jnp.nan_to_num(gain)) / 2
    # As with renting or buying: go on while the rest looks cheaper, but never past the price.
    left = jnp.log(jnp.minimum(progress.error, best_error) / progress.tol)
    slow = ~(left * BLOCK < rate * plan.price) & (old.made >= plan.price / 8)
    due = plan.cheap | slow | (old.made >= plan.price)
    # An attempt that fails is made again, if splitting then fails too.
    due_again = (old.attempts < last_attempt(plan)) & (old.made - old.waited >= plan.price)
    chosen = jnp.where(jnp.where(old.attempts == 0, due, due_again), INTERIOR, SPLITTING)
    # Two or three polishing steps often finish a warm start, if each costs less than a block.
    polishes = old.warm & (plan.polishes and plan.polish_price <= BLOCK)
    chosen = jnp.where(polishes, POLISH, chosen)
    is_free = (old.phase == SPLITTING) | ((old.attempts == 0) & plan.cheap)
    chosen = jnp.where(is_free & ~passed, chosen, SPLITTING)

    has_passed = best_error <= progress.tol
    # At the tolerance `x` may be off by its root. So where polishing fails, cheap steps go on.
    is_rough = progress.error > jnp.maximum(best_error / 10, _FINE * progress.tol)
    goes_on = (old.phase == POLISH) & (old.attempts == 1) & has_passed & is_rough & plan.cheap
    chosen = jnp.where(goes_on, INTERIOR, chosen)

    ended = jnp.where(has_passed, path.steps >= _FURTHER_STEPS, passed) | path.has_stalled
    after_interior = jnp.where(ended, POLISH if plan.polishes else SPLITTING, INTERIOR)
    phase = jnp.where(old.phase == INTERIOR, after_interior, chosen).astype(jnp.int32)
    enters = (old.phase != INTERIOR) & (phase == INTERIOR)
    waited = jnp.where(enters, old.made, old.waited)
    return Schedule(phase, old.made, old.attempts + enters, waited, rate, jnp.bool_(False))
