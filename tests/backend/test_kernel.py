"""A loop compiled as one kernel gives what it gives otherwise."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from osop_jax.backend.cpu import kernel
from osop_jax.backend.cpu.kernel import kernels_available, single_kernel
from osop_jax.backend.platform import is_on, on_one_cpu, self_test

# The self-test is no reason to skip: where kernels should work, these tests say if they do not.
pytestmark = pytest.mark.skipif(
    not (is_on("OSOP_JAX_SINGLE_KERNELS") and on_one_cpu())
    or jax.__version_info__[:2] not in kernel._TESTED_JAX,
    reason="single kernels are off here",
)


def halve(x, bound, unused, empty):
    count, x = lax.while_loop(lambda c: c[1].max() > bound, lambda c: (c[0] + 1, c[1] / 2), (0, x))
    return {"count": count, "x": x + empty.sum(), "input": bound, "constant": jnp.ones(2)}


def is_marked(function, *arguments):
    return "xla_cpu_small_call" in jax.jit(function).lower(*arguments).as_text()


def test_constants_and_idle_inputs():
    def run(x):
        return single_kernel(halve, x, jnp.ones(()), 2 * x, x[:0])

    found = jax.jit(run)(jnp.array([8.0, 2]))
    assert is_marked(run, jnp.ones(2))
    assert (found["count"], found["x"].tolist(), found["input"]) == (3, [1, 0.25], 1)
    assert jax.jit(lambda x: run(x)["constant"])(jnp.ones(2)).tolist() == [1, 1]


def test_nested_batches():
    def count(x, bound):
        return single_kernel(halve, x, bound, x, x[:0])["count"]

    batch = jax.vmap(jax.vmap(count, (None, 0)), (0, None))
    found = jax.jit(batch)(jnp.array([[8.0], [32.0]]), jnp.array([1.0, 4, 64]))
    assert found.tolist() == [[3, 1, 0], [5, 3, 0]]


@pytest.mark.parametrize(
    ("body", "fits"),
    [
        (lambda M: M + M[0] @ M, True),
        (lambda M: M + M[1:].sum(), True),
        (lambda M: M ** M[0], True),
        (lambda M: M + M.sum(), False),
        (lambda M: M @ M, False),
        (jnp.sort, False),
        (lambda M: M.at[M[0].astype(int)].add(1), False),
    ],
)
def test_what_a_kernel_cannot_hold_runs_as_usual(body, fits):
    def loop(M):
        return lax.fori_loop(0, 2, lambda _, M: body(M), M)

    M = np.random.default_rng(0).random((64, 64))
    assert is_marked(lambda M: single_kernel(loop, M), M) == fits
    np.testing.assert_allclose(jax.jit(lambda M: single_kernel(loop, M))(M), loop(M))


@pytest.mark.parametrize("switch", ["OSOP_JAX_SINGLE_KERNELS", "OSOP_JAX_BACKEND"])
def test_environment_variable_turns_kernels_off(monkeypatch, switch):
    monkeypatch.setenv(switch, "0")
    assert not is_marked(lambda x: single_kernel(jnp.exp, x), 1.0)


def refuse(results, **marks):
    raise NotImplementedError


@pytest.mark.parametrize(
    "marking",
    [lambda results, **marks: results, lambda results, **marks: ([results[0][0] + 1], 0), refuse],
    ids=["ignored", "wrong", "refused"],
)
def test_a_failed_self_test_turns_kernels_off(monkeypatch, marking):
    monkeypatch.setattr(kernel, "set_xla_metadata", marking)
    monkeypatch.setattr(kernel, "_mark_works", self_test(inspect.unwrap(kernel._mark_works)))
    assert not kernels_available()
    assert jax.jit(lambda x: single_kernel(jnp.square, x))(3.0) == 9
