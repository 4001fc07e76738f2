"""Which phase runs next."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from osop_jax.methods.qp import Progress

ADMM, NEWTON, BARRIER, DONE = range(4)

_EPOCH_GAIN = 0.2  # ADMM goes on while each epoch multiplies its error by this or less.
_BARRIER_IDLE = 40
_NEAR = 1e-3  # The barrier's active set is trusted below this error.
_TRIES = 3


class Schedule(NamedTuple):
    """The next phase, and the counts that decide the one after it."""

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
    """Begin with at least `patience` epochs of ADMM."""
    inf, zero, admm = jnp.full((), jnp.inf, like.dtype), jnp.int32(0), jnp.int32(ADMM)
    return Schedule(admm, admm, zero, zero, inf, jnp.int32(patience), zero, inf)


def warm(schedule: Schedule) -> Schedule:
    """Try the active set of a warm start first."""
    return schedule._replace(phase=jnp.int32(NEWTON), tries=jnp.int32(2 * _TRIES))


def after_home_step(old: Schedule, progress: Progress, settled: Array) -> Schedule:
    """Decide after an ADMM epoch or a barrier step, whose active set may have `settled`."""
    error, in_admm, age = progress.error, old.home == ADMM, old.age + 1
    fell = error < old.mark * jnp.where(in_admm, _EPOCH_GAIN, 0.9)
    idle = jnp.where(fell, 0, old.idle + 1)
    slow = (age >= old.patience) & ((idle > 0) | (age == 1))
    stuck = (idle >= _BARRIER_IDLE) | (age >= 200) | jnp.isnan(error)
    switch = jnp.where(in_admm, slow, stuck)
    home = jnp.where(switch, ADMM + BARRIER - old.home, old.home)
    promising = settled & (error < old.tried / 10) & (in_admm | (error < _NEAR))
    attempt = progress.converged | promising
    return Schedule(
        phase=jnp.where(attempt, NEWTON, home),
        home=home,
        age=jnp.where(switch, 0, age),
        idle=jnp.where(switch, 0, idle),
        mark=jnp.where(switch, jnp.inf, jnp.where(fell, error, old.mark)),
        patience=jnp.where(
            switch & ~in_admm, jnp.minimum(4 * old.patience + 8, 1000), old.patience
        ),
        tries=jnp.int32(_TRIES),
        tried=jnp.where(attempt, error, old.tried),
    )


def after_newton_step(old: Schedule, progress: Progress, hopeful: Array) -> Schedule:
    """Decide after an active-set step, which is `hopeful` if it asks for a few rows to change."""
    again = hopeful & (old.tries > 1) & ~progress.passed
    phase = jnp.where(again, NEWTON, jnp.where(progress.converged, DONE, old.home))
    return old._replace(phase=phase, tries=old.tries - 1)
