"""FISTA: forward-backward splitting with Nesterov's momentum."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.composite.method import CompositeMethod, step_size
from osop_jax.composite.nesterov import next_t
from osop_jax.composite.splitting import Point, Splitting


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


def fista(restart: bool = False, gamma: float | None = None) -> CompositeMethod:
    """FISTA, of Beck and Teboulle.

    Args:
        restart: Drop the momentum whenever it points uphill (the gradient test of O'Donoghue and
            Candès). That is usually several times faster; the paper's baseline does without.
        gamma: The step size; by default 0.9/L.
    """
    if not isinstance(restart, bool):
        raise TypeError(f"`restart` must be True or False, but is {restart!r}.")
    return FISTA(step_size(gamma), restart)
