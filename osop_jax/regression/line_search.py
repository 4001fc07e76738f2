"""How far to go along a proximal Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from osop_jax.backend.control import when
from osop_jax.backend.cpu.reductions import sum_of
from osop_jax.backend.tracing.pytree import count_entries
from osop_jax.core.arrays import epsilon
from osop_jax.regression.objective import Fit, Objective

# A step grows by this factor at a time, until it passes this length.
_STRETCH, _LONGEST_STEP = 1.3, 3
# Below this residual the model is good, and so is the unit step.
_FAR = 1e-2
# Armijo's usual share of the promised decrease.
_SUFFICIENT_DECREASE = 1e-4
# The objective is a long sum, and exact within this many roundings.
_NOISE = 50
# Forty halvings. A direction that still gains nothing is mere rounding.
_SHORTEST_STEP = 1e-12
# The parallel form tries these all at once, longest first. Short steps are rare, so they thin out.
_LENGTHS = (
    *(_STRETCH**power for power in range(5, 0, -1)),
    *(0.5**power for power in (0, 1, 2, 3, 5, 7, 10, 14, 20, 28, 40)),
)
# A pass over so many entries takes an accelerator longer than the waits of a branch.
_WORTH_A_BRANCH = 2**26


def line_search(
    objective: Objective, fit: Fit, w: Array, parallel: bool
) -> tuple[Array, Array, Array]:
    """A point on the ray to `w` that lowers the objective, with its predictions and its value.

    Far from the solution a loss may flatten along a Newton step, so longer ones are tried.
    """
    A = objective.loss.A
    if parallel and count_entries(A) < _WORTH_A_BRANCH:
        z = A.apply(w)
    else:  # A cold start is spared its product.
        z = when(jnp.any(w != 0), lambda _: A.apply(w), jnp.zeros_like(fit.z))
    if objective.loss.is_quadratic:
        return w, z, objective.value(w, z)

    def at(t: Array) -> tuple[Array, Array]:
        """Measured from the far end, so that the unit step keeps its exact zeros."""
        return w + (1 - t) * (fit.w - w), z + (1 - t) * (fit.z - z)

    growth = objective.blocks.lengths(w) - objective.blocks.lengths(fit.w)
    promised = sum_of(fit.gradient * (w - fit.w) + objective.tau * growth)
    far = (promised < 0) & (fit.residual > _FAR)
    # Near the solution a true decrease is smaller than the rounding of the sum.
    ceiling = fit.value + _NOISE * epsilon(w) * objective.loss.noise(fit.value)

    def attempt(t: Array) -> tuple[Array, Array]:
        value = objective.value(*at(t))
        return value, value <= ceiling + _SUFFICIENT_DECREASE * t * jnp.minimum(promised, 0)

    search = _search_at_once if parallel else _search_in_turn
    length, value = search(attempt, far, ceiling.dtype)
    return *at(length), value


_Attempt = Callable[[Array], tuple[Array, Array]]
"""The objective after a step of some length, and whether it has fallen enough."""


def _search_at_once(attempt: _Attempt, far: Array, dtype: Any) -> tuple[Array, Array]:
    """The longest sufficient step up to 1, unless a longer one clearly gains; and its value."""
    lengths = jnp.array(_LENGTHS, dtype)
    values, sufficient = jax.vmap(attempt)(lengths)
    plain = jnp.argmax(sufficient & (lengths <= 1))
    # Near the solution the values differ by rounding alone, so the least is no guide.
    gains = sufficient & (lengths > 1) & (values < values[plain] * (1 - _NOISE * epsilon(values)))
    best = jnp.where(far & jnp.any(gains), jnp.argmin(jnp.where(gains, values, jnp.inf)), plain)
    found = sufficient[best]
    return jnp.where(found, lengths[best], 0), jnp.where(found, values[best], jnp.inf)


class _Search(NamedTuple):
    """The next length to try, or 0 to stop; and the best length so far, with its value."""

    trial: Array
    length: Array
    value: Array


def _search_in_turn(attempt: _Attempt, far: Array, dtype: Any) -> tuple[Array, Array]:
    """From the unit step, stretch while that gains, or else halve until a step is sufficient."""

    def try_next(search: _Search) -> _Search:
        t = search.trial
        value, sufficient = attempt(t)
        good = sufficient & (value < search.value)
        longer = jnp.where((t >= 1) & (t < _LONGEST_STEP) & far, _STRETCH * t, 0)
        shorter = jnp.where(search.length > 0, 0, t / 2)
        return _Search(
            trial=jnp.where(good, longer, shorter),
            length=jnp.where(good, t, search.length),
            value=jnp.where(good, value, search.value),
        )

    zero = jnp.zeros((), dtype)
    start = _Search(trial=zero + 1, length=zero, value=zero + jnp.inf)
    found = lax.while_loop(lambda search: search.trial > _SHORTEST_STEP, try_next, start)
    return found.length, found.value
