"""The properties that make a map a prox, for every function of the catalogue."""

import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from osop_jax import functions as fn
from osop_jax.backend.compile import compiled
from tests.compiling import quick_jit
from tests.functions.catalogue import (
    CASES,
    each,
    evaluate,
    points,
    reference_prox,
)

STEPS = (0.5, 1e-3, 50.0)
COMPARED = (0, 10, 30, 31, 32)


def batched(action, compile=quick_jit):
    return compile(jax.vmap(action, (None, 0, None)))


@functools.cache
def survey(name):
    """What the library says at each step and point, from one compiled program."""
    case = CASES[name]
    v = points(case.shape)

    @batched
    def look(f, v, gamma):
        p, value = f.prox_and_value(v, gamma)
        return {"p": p, "value": value, "at_p": f(p), "at_v": f(v), "kept": f.confine(p, p)}

    found = (look(case.function, v, gamma) for gamma in STEPS)
    return [
        SimpleNamespace(v=v, gamma=gamma, **jax.device_get(fields))
        for gamma, fields in zip(STEPS, found, strict=True)
    ]


def rows(points):
    return points.reshape(len(points), -1)


def test_every_public_function_has_a_case():
    not_convex = {"mcp", "scad"}  # They have a file of tests to themselves.
    assert set(fn.__all__) - set(CASES) == {"Function", "function", "separable", *not_convex}


@each(CASES)
def test_values_match_an_independent_formula(name):
    at = survey(name)[0]
    for v, found in zip(at.v[::3], at.at_v[::3], strict=True):
        value, violation = evaluate(CASES[name].primal, v)
        assert_allclose(found, np.inf if violation > 1e-12 else value, rtol=1e-12, atol=1e-13)


@each(CASES)
def test_the_prox_lands_in_the_domain_and_reports_its_value(name):
    for at in survey(name):
        assert np.array_equal(at.kept, at.p)
        assert_allclose(at.at_p, at.value, rtol=1e-11, atol=1e-11)
        value, violation = evaluate(CASES[name].primal, at.p[20])
        assert violation < 1e-11
        assert_allclose(at.value[20], value, rtol=1e-11, atol=1e-11)


@each(CASES)
def test_the_prox_matches_an_interior_point_solver(name):
    at = survey(name)[0]
    for k in COMPARED:
        assert_allclose(
            at.p[k], reference_prox(CASES[name].primal, at.v[k], at.gamma)[0], atol=1e-4
        )


@each(CASES)
def test_optimality_the_step_is_a_subgradient(name):
    """`f(z) ≥ f(p) + ⟨v − p, z − p⟩/γ`, for the proxes `z` of all points at all steps."""
    z = np.concatenate([rows(at.p) for at in survey(name)])
    values = np.concatenate([at.value for at in survey(name)])
    for at in survey(name):
        v, p = rows(at.v), rows(at.p)
        tangent = np.einsum("ik,ijk->ij", v - p, z - p[:, None])
        assert np.min(at.gamma * (values - at.value[:, None]) - tangent) > -1e-9


@each(CASES)
def test_the_prox_is_firmly_nonexpansive(name):
    for at in survey(name):
        dv, dp = (rows(x)[:, None] - rows(x) for x in (at.v, at.p))
        assert np.all(np.sum(dp * dp, -1) <= np.sum(dp * dv, -1) + 1e-11 * np.sum(dv * dv, -1))


@each(CASES)
def test_the_moreau_identity_holds_with_an_independent_conjugate(name):
    """`v = prox_γf(v) + γ·prox_{f*/γ}(v/γ)`, and the values meet Fenchel-Young with equality."""
    at = survey(name)[0]
    for k in COMPARED:
        y, value = reference_prox(CASES[name].dual, at.v[k] / at.gamma, 1 / at.gamma)
        assert_allclose(at.p[k] + at.gamma * y, at.v[k], atol=1e-4)
        assert_allclose(at.value[k] + value, np.vdot(at.p[k], y), atol=5e-4)


@pytest.mark.full
@each(CASES)
def test_the_conjugate_has_the_fenchel_young_value(name):
    at = survey(name)[0]
    y = (at.v - at.p) / at.gamma
    found = batched(lambda f, y, _: fn.conjugate(f)(y))(CASES[name].function, y, None)
    assert_allclose(found[:20], (np.sum(rows(at.p * y), 1) - at.value)[:20], rtol=1e-6, atol=1e-6)


@pytest.mark.full
@each(CASES)
def test_float32_stays_float32_and_keeps_its_digits(name):
    case, expected = CASES[name], survey(name)
    data = [np.float32(part) if np.ndim(part) else part for part in case.data]
    prox = batched(lambda f, v, gamma: (p := f.prox(v, gamma), f(p)), compiled)
    for at in expected:
        p, value = prox(case.build(*data), np.float32(at.v), at.gamma)
        assert p.dtype == value.dtype == jnp.float32
        assert np.all(np.isfinite(value))
        error = np.abs(rows(np.asarray(p) - at.p)).max(1)
        size = 1 + np.abs(rows(at.v)).max(1) + np.abs(rows(at.p)).max(1)
        assert np.max(error / size) < 2e-6 * max(1, at.gamma)


@pytest.mark.parametrize("size", [1e-30, 1e30])
@each(
    [
        "l2",
        "linf",
        "group_l2",
        "total_variation",
        "nuclear",
        "second_order_cone",
        "psd_cone",
        "sorted_l1",
        "monotone_cone",
    ]
)
def test_norms_and_cones_scale_with_their_input_in_float32(name, size):
    at = survey(name)[0]
    p = _prox(CASES[name].function, np.float32(size * at.v), size * at.gamma)
    assert_allclose(np.asarray(p, float) / size, at.p, atol=1e-4)


_prox = batched(lambda f, v, gamma: f.prox(v, gamma))
