"""The plain iteration `x ← T(x)` for both splittings, and FISTA, which adds momentum."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.method import CompositeMethod, step_size
from osop_jax.composite.splitting import DouglasRachford, Point, Splitting
from osop_jax.core.options import flag
from osop_jax.core.recipes import storable


@pytree
class FBS(CompositeMethod):
    def advance(self, problem: Splitting, point: Point, memory: None) -> tuple[Point, None]:
        return problem.evaluate(point.x - point.residual, point.gamma), None


@pytree
class DRS(FBS):
    splitting = DouglasRachford


@storable
def fbs(gamma: float | None = None) -> CompositeMethod:
    """Forward-backward splitting, or proximal gradient: `x ← prox_γg(x − γ∇f(x))`.

    Args:
        gamma: The step size; by default 0.9/L. It converges for any `gamma` below 2/L.
    """
    return FBS(step_size(gamma))


@storable
def drs(gamma: float | None = None) -> CompositeMethod:
    """Douglas-Rachford splitting: `x ← x + prox_γg(2 prox_γf(x) − x) − prox_γf(x)`.

    Args:
        gamma: The step size; by default 0.9/L, as for `os_drs`. It converges for any `gamma`, and
            is often faster with a larger one.
    """
    return DRS(step_size(gamma))


def next_t(t: Array) -> Array:
    """The larger root `s` of `s² − s = t²`. The momentum's weight is then `(t − 1) / s`."""
    return (1 + jnp.sqrt(1 + 4 * t**2)) / 2


@pytree
class Momentum:
    previous: Array
    t: Array


@pytree
class FISTA(CompositeMethod):
    restart: bool = static()

    def advance(self, problem: Splitting, point: Point, memory: Momentum) -> tuple[Point, Momentum]:
        move = point.output - memory.previous
        t = memory.t
        if self.restart:
            uphill = point.residual @ move > 0
            t = jnp.where(uphill, 1, t)
        t_next = next_t(t)
        ahead = point.output + (t - 1) / t_next * move
        return problem.evaluate(ahead, point.gamma), Momentum(point.output, t_next)

    def remember(self, x: Array) -> Momentum:
        return Momentum(x, jnp.ones((), x.dtype))

    def forget(self, memory: Momentum) -> Momentum:
        return dataclasses.replace(memory, t=jnp.ones_like(memory.t))


@storable
def fista(restart: bool = False, gamma: float | None = None) -> CompositeMethod:
    """FISTA, of Beck and Teboulle.

    Args:
        restart: Drop the momentum whenever it points uphill (the gradient test of O'Donoghue and
            Candès). That is usually several times faster; the paper's baseline does without.
        gamma: The step size; by default 0.9/L.
    """
    return FISTA(step_size(gamma), flag(restart, "restart"))
