"""Train through a QP layer: learn the costs and the cap behind observed allocations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import osop_jax as osop

Parameters = dict[str, jax.Array]

rng = np.random.default_rng(0)
features = rng.normal(size=(32, 3))
truth = {"weights": jnp.asarray(0.3 * rng.normal(size=(4, 3))), "cap": jnp.array(0.6)}


def allocate(parameters: Parameters, features: jax.Array) -> jax.Array:
    """Split a budget of 1 among four uses, at costs that depend on the features."""
    costs = parameters["weights"] @ features
    return osop.solve_qp(jnp.eye(4), costs, jnp.ones((1, 4)), 1, 1, lb=0, ub=parameters["cap"]).x


def train(steps: int = 200) -> tuple[Parameters, float]:
    layer = jax.jit(jax.vmap(allocate, (None, 0)))
    observed, optimizer = layer(truth, features), optax.adam(0.02)

    @jax.jit
    def update(parameters: Parameters, state: optax.OptState) -> tuple:
        loss, slopes = jax.value_and_grad(lambda p: jnp.mean((layer(p, features) - observed) ** 2))(
            parameters
        )
        changes, state = optimizer.update(slopes, state)
        return optax.apply_updates(parameters, changes), state, loss

    parameters = {"weights": jnp.zeros((4, 3)), "cap": jnp.full((), 0.4, float)}
    state = optimizer.init(parameters)
    for step in range(steps):
        parameters, state, loss = update(parameters, state)
        if step % 40 == 0:
            print(f"step {step:3}: loss {loss:.2e}, cap {parameters['cap']:.3f}")
    return parameters, float(loss)


if __name__ == "__main__":
    train()
