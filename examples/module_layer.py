"""One model in Flax linen, Flax NNX and Equinox: predict a demand from the prices that it causes.

A market clears at least cost, and the price is the dual of its balance. The model learns the
demand through that dual. It needs `pip install ".[cvxpy]" flax equinox`, in your clone.
"""

from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen, nnx

from osop_jax.interop.cvxpy import Layer

STEPS = 600
COSTS, CAPACITY = np.array([1.0, 3.0]), 2.0

rng = np.random.default_rng(0)
features = jnp.asarray(rng.uniform(0, 1, (32, 3)))
demands = features @ jnp.array([1.0, 2.0, 3.0])
# The cheap plant takes three quarters of the demand, until it is full.
prices = 2 * COSTS[1] * jnp.maximum(demands / 4, demands - CAPACITY)
optimizer = optax.adam(0.1)


def market() -> Layer:
    """From the demand to the price."""
    power, demand = cp.Variable(2), cp.Parameter(name="demand")
    balance = demand == cp.sum(power)
    problem = cp.Problem(cp.Minimize(COSTS @ cp.square(power)), [balance, power[0] <= CAPACITY])
    return Layer(problem, [demand], [balance.dual_variables[0]])


class LinenModel(linen.Module):
    market: Layer

    @linen.compact
    def __call__(self, features: jax.Array) -> jax.Array:
        return jax.vmap(self.market)(linen.Dense(1)(features)[:, 0])[0]


class NNXModel(nnx.Module):
    def __init__(self, market: Layer, rngs: nnx.Rngs) -> None:
        self.demand = nnx.Linear(3, 1, rngs=rngs)
        self.market = market

    def __call__(self, features: jax.Array) -> jax.Array:
        return jax.vmap(self.market)(self.demand(features)[:, 0])[0]


class EquinoxModel(eqx.Module):
    demand: eqx.nn.Linear
    market: Layer

    def __call__(self, features: jax.Array) -> jax.Array:
        return self.market(self.demand(features)[0])[0]


def misfit(predicted: jax.Array) -> jax.Array:
    return jnp.mean((predicted - prices) ** 2)


def descend(loss: Any, weights: Any) -> float:
    """The loss after training a pytree of weights."""

    @jax.jit
    def step(weights: Any, state: optax.OptState) -> tuple:
        value, slopes = jax.value_and_grad(loss)(weights)
        changes, state = optimizer.update(slopes, state)
        return optax.apply_updates(weights, changes), state, value

    state = optimizer.init(weights)
    for _ in range(STEPS):
        weights, state, value = step(weights, state)
    return float(value)


def train_linen() -> float:
    model = LinenModel(market())
    # Under `jit` the weights need only the solver's shapes, so no solver is compiled for them.
    weights = jax.jit(model.init)(jax.random.key(0), features)
    return descend(lambda weights: misfit(model.apply(weights, features)), weights)


def train_nnx() -> float:
    model = NNXModel(market(), nnx.Rngs(0))
    trainer = nnx.Optimizer(model, optimizer, wrt=nnx.Param)

    @nnx.jit
    def step(model: NNXModel, trainer: nnx.Optimizer) -> jax.Array:
        value, slopes = nnx.value_and_grad(lambda model: misfit(model(features)))(model)
        trainer.update(model, slopes)
        return value

    for _ in range(STEPS):
        value = step(model, trainer)
    return float(value)


def train_equinox() -> float:
    model = EquinoxModel(eqx.nn.Linear(3, 1, key=jax.random.key(0)), market())
    return descend(lambda model: misfit(jax.vmap(model)(features)), model)


if __name__ == "__main__":
    for train in (train_linen, train_nnx, train_equinox):
        print(f"{train.__name__}: the mean squared error of the prices is {train():.1e}")
