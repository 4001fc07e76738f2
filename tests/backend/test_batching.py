"""The staged loop gives each member of a batch what a plain loop would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osop_jax.backend.cpu.batching import staged_while_loop


def collatz_length(start):
    length = 0
    while start > 1:
        start, length = 3 * start + 1 if start % 2 else start // 2, length + 1
    return length


@pytest.mark.parametrize("shape", [(), (5,), (300,), (3, 200), (200, 3)])
@pytest.mark.parametrize("sorts", [False, True], ids=["one kernel", "in chunks"])
def test_members_of_any_length(shape, sorts):
    def stage(fixed, carry):
        return jnp.where(carry[0] > 1, carry[0] % 2, -1)

    def step(fixed, carry):
        (factors, weight), (value, total) = fixed, carry
        low, high = jnp.sort(factors) if sorts else factors  # No kernel can hold a sort.
        return jnp.where(value % 2, high * value + 1, value // low), total + weight

    def run(factors, start):
        return staged_while_loop(stage, step, (factors, 2 * start), (start, jnp.zeros((), int)))[1]

    for _ in shape:
        run = jax.vmap(run, (None, 0))
    starts = np.random.default_rng(0).integers(1, 1000, shape)
    expected = 2 * starts * np.vectorize(collatz_length)(starts)
    np.testing.assert_array_equal(jax.jit(run)(np.array([2, 3]), starts), expected)
