"""Douglas-Rachford iterations at fixed weights, with safeguarded Anderson acceleration."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.tracing.pytree import select
from osop_jax.programs.conic_drs.splitting import ConicSplitting
from osop_jax.scaling.anderson import AndersonMemory

_DEPTH = 10  # Of Anderson's memory, as in SCS.


class Accepted(NamedTuple):
    """The last variable that the safeguard let stand, with its slack and its image under `T`."""

    variable: Array
    slack: Array
    image: Array


class Run(NamedTuple):
    """Where the iterations stand.

    Attributes:
        trial: The variable to try next.
        extrapolated: Whether that may be more than a plain step.
        age: The iterations since the memory was last started.
    """

    trial: Array
    accepted: Accepted
    extrapolated: Array
    age: Array
    memory: AndersonMemory | None

    @classmethod
    def at(cls, variable: Array, slack: Array, anderson: bool) -> "Run":
        memory = AndersonMemory.empty(_DEPTH, variable) if anderson else None
        accepted = Accepted(variable, slack, variable)
        return cls(variable, accepted, jnp.bool_(False), jnp.int32(0), memory)

    def restarted(self, variable: Array) -> "Run":
        """Go on from another variable, or at other weights. The next iteration forgets the past."""
        return self._replace(trial=variable, extrapolated=jnp.bool_(False), age=jnp.int32(0))


def advance(splitting: ConicSplitting, run: Run, iterations: Array) -> Run:
    """Make so many iterations."""
    metric = splitting.metric()

    def iterate(_: Array, old: Run) -> Run:
        image, slack = splitting.step(old.trial)
        new = Accepted(old.trial, slack, image)
        if old.memory is None:
            return old._replace(trial=image, accepted=new)

        # The safeguard: an extrapolation is undone if its residual grew or is NaN.
        last = old.accepted
        residual = metric * (image - old.trial)
        last_residual = metric * (last.image - last.variable)
        rejected = old.extrapolated & ~(residual @ residual <= last_residual @ last_residual)
        keep = ~rejected & (old.age > 0)
        residual_change = jnp.where(keep, residual - last_residual, 0)
        image_change = jnp.where(keep, image - last.image, 0)
        memory = old.memory.push(old.age % _DEPTH, residual_change, image_change, keep)
        new = select(rejected, last, new)
        trial = jnp.where(keep, image - memory.correction(residual), new.image)
        return Run(trial, new, keep, old.age + 1, memory)

    return lax.fori_loop(0, iterations, iterate, run)
