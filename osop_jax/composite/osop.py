"""Online-scaled operator splitting: Algorithm 1 of the paper."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from osop_jax.backend.tracing.pytree import pytree, select, static
from osop_jax.composite.method import CompositeMethod, State, step_size
from osop_jax.composite.splitting import DouglasRachford, Point, Splitting, envelope_change
from osop_jax.core import Kept
from osop_jax.core.arrays import shaped_like
from osop_jax.core.options import count, flag
from osop_jax.core.recipes import storable
from osop_jax.scaling import Preconditioner
from osop_jax.scaling.learner import Learned
from osop_jax.scaling.online import OnlineScaling, make_scaling

# The null steps in a row after which `P` is taken to be stuck, and returns to `I`.
_RESTART = 50


@pytree
class OSFBS(CompositeMethod):
    scaling: OnlineScaling
    restart: int = static(default=0)
    safeguards: bool = static(default=True)

    def advance(self, problem: Splitting, point: Point, memory: Learned) -> tuple[Point, Learned]:
        # Splitting step: `point` holds T(x), kept from the iteration that evaluated it.
        envelope = functools.partial(problem.envelope, gamma=point.gamma)
        # Probe step and preconditioner update.
        probe, memory = self.scaling.step(
            memory,
            envelope,
            point.x,
            point.residual,
            level=point.envelope,
            gamma=point.gamma,
            halve=self.safeguards,
        )
        # Null step.
        if self.safeguards:
            kept = envelope_change(point, probe) <= 0
        else:
            kept = ~probe.is_pending & (probe.envelope <= point.envelope)
        return select(kept, probe, point), self._after(kept, memory, point.x)

    def remember(self, x: Array) -> Learned:
        return self._counting(self.scaling.init(x))

    def preconditioner(self, state: State) -> Array:
        return self.scaling.diagonal(state.memory, state.point.x.size)

    def keep(self, problem: Splitting, state: State) -> Kept:
        return Kept(self._saved(state), state.memory.parameter)

    def _remember_with(self, x: Array, preconditioner: Any) -> Learned:
        P = shaped_like(preconditioner, "preconditioner", self.remember(x).parameter)
        return self._counting(self.scaling.learner.init(self.scaling.shape.project(P)))

    def _counting(self, memory: Learned) -> Learned:
        return dataclasses.replace(memory, misses=jnp.int32(0)) if self.restart else memory

    def _after(self, kept: Array, memory: Learned, x: Array) -> Learned:
        """AdaGrad's steps only shrink, so it can take thousands of them to undo a bad `P`."""
        if memory.misses is None:
            return memory
        misses = jnp.where(kept, 0, memory.misses + 1)
        memory = dataclasses.replace(memory, misses=misses)
        return select(misses >= self.restart, self._counting(self.scaling.reset(x)), memory)


@pytree
class OSDRS(OSFBS):
    splitting = DouglasRachford


def _scaling(optimizer: Any, preconditioner: Any, beta: Any, learning_rate: Any) -> OnlineScaling:
    return make_scaling(optimizer, preconditioner, beta, learning_rate, default_rate=10.0)


def _restart(restart: Any, optimizer: Any, safeguards: Any) -> int:
    guarded = flag(safeguards, "safeguards") and optimizer is None
    if restart is None:
        return _RESTART if guarded else 0
    return count(restart, "restart", 0, 10**9)


@storable
def os_fbs(
    optimizer: optax.GradientTransformation | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    learning_rate: float | None = None,
    restart: int | None = None,
    safeguards: bool = True,
) -> CompositeMethod:
    """Online-scaled forward-backward splitting, the paper's OS-FBS.

    Each iteration probes `x − P(x − T(x))`, keeps the probe unless the envelope rose, and moves `P`
    down the gradient of `(F_γ(probe) − F_γ(x)) / ‖x − T(x)‖² + β‖P − I‖²/2`.

    Args:
        optimizer: Receives that hypergradient. By default AdaGrad, which is free of the data's
            scale.
        preconditioner: The set that holds `P`, from `osop.scaling`; by default `diagonal()`.
            Or a first `P`, such as a `Solution.preconditioner`, in the default set of its shape.
        gamma: The step size. By default 0.9/L, with backtracking if L is unknown or too small.
        beta: The weight of the regulariser.
        learning_rate: The rate of the default optimiser, 10 if left out. It may be traced.
        restart: After this many null steps in a row, `P` returns to `I` and the optimiser starts
            afresh. This guard is ours: it is 50 with the default optimiser, and off with yours.
            0 turns it off.
        safeguards: False turns off our other guards, and by default that one. The null step then
            compares the envelope's values even within rounding, and a feedback that is not finite
            does not halve `P`.
    """
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate)
    return OSFBS(step_size(gamma), scaling, _restart(restart, optimizer, safeguards), safeguards)


@storable
def os_drs(
    optimizer: optax.GradientTransformation | None = None,
    preconditioner: Preconditioner | ArrayLike | None = None,
    gamma: float | None = None,
    beta: float = 0.0,
    *,
    learning_rate: float | None = None,
    restart: int | None = None,
    safeguards: bool = True,
) -> CompositeMethod:
    """Online-scaled Douglas-Rachford splitting, the paper's OS-DRS.

    It takes the arguments of `os_fbs`. The starting point is the splitting's own variable.
    """
    scaling = _scaling(optimizer, preconditioner, beta, learning_rate)
    return OSDRS(step_size(gamma), scaling, _restart(restart, optimizer, safeguards), safeguards)
