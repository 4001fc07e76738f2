"""Which phase runs next."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import select

ADMM, NEWTON, BARRIER = range(3)

_EPOCH_GAIN = 0.2  # ADMM goes on while each epoch multiplies its error by this or less.
_BARRIER_IDLE = 40  # Enough steps for the regularisation to sweep its whole range.
_BARRIER_STEPS = 600  # A barrier that creeps for so long does better from a new start.
# The barrier's active set is trusted below this error, by the bits of a float. A wrong set wastes a
# factorisation, but float32 cannot wait.
_NEAR = {32: 1e-3, 64: 1e-5}
_TRIES = 3  # A set that is nearly right settles within so many steps.
# How far the error must fall between attempts, in ADMM and in the barrier: about one epoch, or two
# of the barrier's last steps.
_RETRY_GAINS = 10, 1000
_PROBE = 3  # An idle barrier tries its active set once in so many steps.


class Errors(NamedTuple):
    """The part of a check's `Progress` that this method acts on.

    Attributes:
        enough: The error from which the barrier has no more to do for an exact solution.
    """

    primal: Array
    dual: Array
    by_norms: Array
    passed: Array
    enough: Array


class Schedule(NamedTuple):
    """The current phase, and the counts that decide the next."""

    phase: Array
    home: Array
    """ADMM or BARRIER: the phase that goes on if the active-set steps fail."""
    age: Array
    """Steps of the home phase since it was entered."""
    idle: Array
    """Steps of the home phase since its error last fell markedly."""
    mark: Array
    """The error at that fall."""
    patience: Array
    """The epochs that ADMM gets in any case."""
    tries: Array
    """Active-set steps left in this attempt."""
    tried: Array
    """The error at which the last attempt began."""


def initial(like: Array, patience: int) -> Schedule:
    """Begin as if after a last active-set step, so that `patience` epochs of ADMM come next."""
    inf = jnp.full((), jnp.inf, like.dtype)
    zero = jnp.int32(0)
    return Schedule(
        jnp.int32(NEWTON), jnp.int32(ADMM), zero, zero, inf, jnp.int32(patience), zero, inf
    )


def warm(schedule: Schedule) -> Schedule:
    """Try the active set of a warm start first."""
    return schedule._replace(tries=jnp.int32(1 + 2 * _TRIES))


def handed_over(schedule: Schedule, finished: Array) -> Schedule:
    """Go on from a point of ADMM at fixed penalties, by trying its active set.

    One that has `finished` counts as exact, so it needs that step only if it fails the tests.
    """
    return warm(schedule)._replace(phase=jnp.where(finished, jnp.int32(NEWTON), ADMM))


def retries(old: Schedule, progress: Errors, changes: Array, active: Array) -> Array:
    """Whether an active-set step that missed deserves another: only a few rows must change."""
    # The barrier's guess is good. If many of its rows are wrong, the set is degenerate.
    few = 2 + active / jnp.where(old.home == BARRIER, 50, 5)
    return (changes > 0) & (changes <= few) & (old.tries > 1) & ~_hit(old, progress, changes)


def _hit(old: Schedule, progress: Errors, changes: Array) -> Array:
    """A set that is wrong by a small margin gives a point that passes, and yet is not exact."""
    is_exact = (changes == 0) | (progress.by_norms < progress.enough)
    return progress.passed & (is_exact | (old.home == ADMM))


def is_finished(old: Schedule, progress: Errors, changes: Array, active: Array) -> Array:
    """Whether nothing is left to try, once some point has met the tolerance.

    If the active-set steps miss, a barrier that is still gaining goes on to a clearer set.
    """
    is_gaining = (old.home == BARRIER) & (old.idle == 0) & (old.tried > progress.enough)
    goes_on = retries(old, progress, changes, active) | (is_gaining & ~_hit(old, progress, changes))
    return jnp.where(old.phase == NEWTON, ~goes_on, ~progress.passed)


def advance(old: Schedule, progress: Errors, changes: Array, active: Array) -> Schedule:
    """Choose the next phase, given how many rows are `active` and how many of them changed."""
    phase = jnp.where(retries(old, progress, changes, active), NEWTON, old.home)
    after_active_set = old._replace(phase=phase, tries=old.tries - 1)
    after_home_step = _after_home_step(old, progress, settled=changes <= active / 100)
    return select(old.phase == NEWTON, after_active_set, after_home_step)


def _after_home_step(old: Schedule, progress: Errors, settled: Array) -> Schedule:
    error = progress.by_norms
    in_admm = old.home == ADMM
    age = old.age + 1
    fell = error < old.mark * jnp.where(in_admm, _EPOCH_GAIN, 0.9)
    idle = jnp.where(fell, 0, old.idle + 1)
    slow = (age >= old.patience) & ((idle > 0) | (age == 1))
    stuck = (idle >= _BARRIER_IDLE) | (age >= _BARRIER_STEPS)
    switch = jnp.where(in_admm, slow, stuck)
    home = jnp.where(switch, ADMM + BARRIER - old.home, old.home)
    gained = error < old.tried / jnp.where(in_admm, *_RETRY_GAINS)
    near = error < _NEAR[jnp.finfo(error.dtype).bits]
    promising = settled & gained & (in_admm | near)
    # On a problem with no solution, an active-set step drifts along the ray that proves it.
    probing = ~in_admm & settled & (idle % _PROBE == _PROBE - 1)
    attempt = progress.passed | promising | probing
    longer = jnp.minimum(2 * old.patience + 4, 100)
    return Schedule(
        phase=jnp.where(attempt, NEWTON, home),
        home=home,
        age=jnp.where(switch, 0, age),
        idle=jnp.where(switch, 0, idle),
        mark=jnp.where(switch, jnp.inf, jnp.where(fell, error, old.mark)),
        patience=jnp.where(switch & ~in_admm, longer, old.patience),
        tries=jnp.int32(_TRIES),
        tried=jnp.where(progress.passed | promising, error, old.tried),
    )
