"""Proxes with a step for each block, and those of the conjugate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import (
    BARRIERS,
    CALCULUS,
    CASES,
    GROUPS,
    PENALTIES,
    SETS,
    each,
    points,
)

_rng = np.random.default_rng(0)
FIELD = _rng.standard_normal((2, 5, 3))
WEIGHTS = _rng.uniform(0.2, 2, (5, 3))


@pytest.mark.full
@each(PENALTIES | BARRIERS | SETS | CALCULUS)
def test_each_block_takes_its_own_step_and_moreaus_identity_holds(name):
    f = CASES[name].function
    v = points(CASES[name].shape)[0]
    values = np.random.default_rng(1).uniform(0.3, 3, v.shape)

    @quick_jit
    def run(f, v):
        steps = f.pool(values, "mean")
        each_step = jnp.broadcast_to(steps, v.shape).ravel()
        plain = jax.vmap(lambda step: f.prox(v, step).ravel())(each_step)
        dual = f.conjugate_prox(v / steps, 1 / steps)
        return f.diagonal_prox(v, steps), jnp.diag(plain).reshape(v.shape), v - steps * dual

    point, plain, from_dual = run(f, v)
    np.testing.assert_allclose(point, plain, atol=1e-12)
    np.testing.assert_allclose(point, from_dual, atol=1e-12)


@pytest.mark.parametrize("how", ["mean", "max"])
def test_values_are_pooled_over_the_entries_that_a_prox_couples(how):
    reduce = getattr(np, how)
    f = fn.separable(
        [
            fn.shifted(fn.l1(), 1.0),
            fn.scaled(fn.group_l2(axis=(0, -1)), 2.0),
            fn.conjugate(fn.group_l2(1.0, GROUPS)),
            fn.l2(),
        ]
    )
    row = FIELD.ravel()[:6]
    pooled = quick_jit(lambda values: f.pool(values, how))([FIELD, FIELD, row, (FIELD, row)])
    whole = reduce(np.append(FIELD, row))
    by_group = np.array([reduce(row[k == GROUPS]) for k in GROUPS])
    expected = [FIELD, reduce(FIELD, (0, 2), keepdims=True), by_group, (whole, whole)]
    for found, wanted in zip(jax.tree.leaves(pooled), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(found, wanted, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_norms_along_an_axis_are_right_at_every_scale(dtype):
    field = FIELD + 1j * FIELD[:, ::-1] if dtype == np.complex64 else FIELD
    norms = np.linalg.norm(field, axis=0)
    clipped = field * np.minimum(WEIGHTS / norms, 1)

    @quick_jit
    def run(v, tau):
        f = fn.group_l2(tau, axis=0)
        point, slope = jax.jvp(
            lambda v, tau: fn.group_l2(tau, axis=0).prox(v, 1.0), *[(v, tau)] * 2
        )
        return fn.group_l2(WEIGHTS, axis=0)(v), point, slope, f.conjugate_prox(v, 0.3)

    for scale in (1e-30, 1e-12, 1, 1e12, 1e30):
        results = run((scale * field).astype(dtype), np.float32(scale * WEIGHTS))
        # The prox is homogeneous, so its derivative along its arguments is itself.
        expected = np.sum(WEIGHTS * norms), field - clipped, field - clipped, clipped
        for found, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(found / scale, wanted, rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize(
    "f",
    [fn.l1(1e-3), fn.l2(1e-3), fn.linf(1e-3), fn.group_l2(1e-3, axis=0), fn.group_l2(1e-3, [0])],
)
def test_the_conjugates_prox_keeps_its_digits_far_from_the_ball(f):
    g = fn.shifted(fn.scaled(f, 2.0), 1.0)
    point = quick_jit(g.conjugate_prox)(np.float32([1e6]), np.float32(0.3))
    np.testing.assert_allclose(point, 2e-3, rtol=1e-6)


def test_a_step_of_zero_projects_on_the_domain():
    f = fn.separable([fn.l1(), fn.nonnegative(), fn.group_l2(axis=0), fn.squared_l2()])
    v = [FIELD] * 4
    primal, dual = quick_jit(lambda v: (f.diagonal_prox(v, 0.0), f.conjugate_prox(v, 0.0)))(v)
    np.testing.assert_allclose(primal, [FIELD, FIELD.clip(0), FIELD, FIELD])
    in_balls = FIELD / np.linalg.norm(FIELD, axis=0).clip(1)
    np.testing.assert_allclose(dual, [FIELD.clip(-1, 1), np.minimum(FIELD, 0), in_balls, FIELD])


@pytest.mark.parametrize(
    "f", [fn.group_l2(WEIGHTS, axis=0), fn.shifted(fn.l1(WEIGHTS), FIELD), fn.box(0, WEIGHTS)]
)
def test_proxes_of_pictures_are_elementwise_work(f):
    def both(v, steps):
        return f.diagonal_prox(v, steps), f.conjugate_prox(v, steps)

    program = jax.jit(both).lower(FIELD, WEIGHTS[None]).as_text()
    assert not any(word in program for word in ("concatenate", "scatter", "reduce", "<30x"))
