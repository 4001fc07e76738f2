"""The three envelopes as functions of a user's pytree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.composite.splitting import (
    DouglasRachford,
    ForwardBackward,
    Splitting,
    moreau_envelope,
)
from osop_jax.core.settings import number
from osop_jax.functions.flattening import flatten_functions, flatten_problem


def moreau(g: Any, gamma: Any, x: Any) -> Array:
    """The Moreau envelope `g_γ(x) = min_u g(u) + ‖u − x‖² / (2γ)`.

    Its gradient in `x` is `(x − prox_γg(x)) / γ`, found without differentiating the prox.

    Example:
        >>> import jax, osop_jax as osop
        >>> float(jax.grad(osop.moreau, argnums=2)(osop.functions.l1(1.0), 0.5, 3.0))
        1.0
    """
    x, (flat,) = flatten_functions(x, "x", g=g)
    vector = flat.layout.flatten(x)
    with jax.default_matmul_precision("highest"):
        return moreau_envelope(flat, _step(gamma, vector), vector)[0]


def fbe(f: Any, g: Any, gamma: Any, x: Any) -> Array:
    """The forward-backward envelope `f(x) − γ‖∇f(x)‖²/2 + g_γ(x − γ∇f(x))`.

    For `γ < 1/L` it has the minimum and the minimisers of `f + g`. `jax.grad` of it is exact, in
    `x`, `gamma` and the functions' data.
    """
    return _envelope(ForwardBackward, f, g, gamma, x)


def dre(f: Any, g: Any, gamma: Any, x: Any) -> Array:
    """The Douglas-Rachford envelope `f_γ(x) − γ‖∇f_γ(x)‖² + g_γ(x − 2γ∇f_γ(x))`.

    For `γ < 1/L` it has the minimum of `f + g`, and `prox_γf` maps its minimisers to solutions.
    `jax.grad` of it is exact, in `x`, `gamma` and the functions' data.
    """
    return _envelope(DouglasRachford, f, g, gamma, x)


def _envelope(kind: type[Splitting], f: Any, g: Any, gamma: Any, x: Any) -> Array:
    x, f, g = flatten_problem(f, g, x, "x")
    vector = f.layout.flatten(x)
    step = _step(gamma, vector)
    with jax.default_matmul_precision("highest"):
        return kind(f, g, step).envelope(vector, step)[0]


def _step(gamma: Any, like: Array) -> Array:
    return jnp.asarray(number(gamma, "gamma", above=True), like.dtype)
