"""The Moreau envelope, with a derivative rule that does not differentiate the prox."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import moving_part
from osop_jax.functions.base import Function


def _evaluate(g: Function, gamma: Array, v: Array) -> tuple[Array, tuple[Array, Array]]:
    point, value = g.prox_and_value(v, gamma)
    return value + jnp.sum((v - point) ** 2) / (2 * gamma), (point, value)


moreau_envelope = jax.custom_jvp(_evaluate)
"""`g_γ(v)` for a bound function and a vector, with the prox and the value of `g` there.

The derivative that acts on this call sees those two as constants. An enclosing one does not.
"""


# JAX may trace this rule after the caller has left its own setting.
@jax.default_matmul_precision("highest")
def _derivative(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    g, gamma, v = primals
    envelope, found = _evaluate(g, gamma, v)
    slope = (v - found[0]) / gamma
    change = jnp.zeros_like(envelope)
    for v_dot in moving_part(v, tangents[2])[2]:
        change += slope @ v_dot
    for gamma_dot in moving_part(gamma, tangents[1])[2]:
        change -= slope @ slope / 2 * gamma_dot
    rebuild, data, data_dot = moving_part(g, tangents[0])
    if data:  # A set shows its data through its projection alone, so this term does need the prox.
        change += jax.jvp(lambda d: _evaluate(rebuild(d), gamma, v)[0], (data,), (data_dot,))[1]
    return (envelope, found), (change, jax.tree.map(jnp.zeros_like, found))


moreau_envelope.defjvp(_derivative, symbolic_zeros=True)
