"""Choose the Lasso's τ by gradient descent on a validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import osop_jax as osop

rng = np.random.default_rng(0)
A = rng.normal(size=(200, 150))
b = A[:, :8] @ rng.normal(size=8) + rng.normal(size=200)


def validation_loss(log_tau: jax.Array) -> jax.Array:
    x = osop.solve_lasso(A[:100], b[:100], jnp.exp(log_tau)).x
    return jnp.mean((A[100:] @ x - b[100:]) ** 2)


def tune(steps: int = 60) -> jax.Array:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps))
    log_tau = jnp.log(100.0)
    state, loss_and_slope = optimizer.init(log_tau), jax.jit(jax.value_and_grad(validation_loss))
    for step in range(steps):
        loss, slope = loss_and_slope(log_tau)
        if step % 10 == 0:
            print(f"step {step:2}: τ = {jnp.exp(log_tau):6.2f}, validation loss {loss:.4f}")
        change, state = optimizer.update(slope, state)
        log_tau += change
    return log_tau


if __name__ == "__main__":
    tune()
