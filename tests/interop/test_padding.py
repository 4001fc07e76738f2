"""Padding, against planted answers and against the program as it was given."""

import contextlib
import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp

import osop_jax as osop
from experiments.planted import conic_families, qp_families
from experiments.planted.qp_verdicts import TRUTH
from osop_jax import Cones, Status
from osop_jax.interop import padding
from osop_jax.interop.cvxpy import OSOP
from osop_jax.interop.host import solve_in_float64

# Out of order, and with every count and one size that must be rounded.
CONES = Cones(1, 3, [5, 3, 3, 3], [2], 3, 0, [0.6, 0.4])


@contextlib.contextmanager
def compilations():
    """The names of the programs that XLA is asked for within the block."""
    names = []

    def listen(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_counts_are_few_and_large_ones_grow_little():
    counts = np.arange(1, 300_000, 7)
    rounded = np.array([padding.rounded_up(int(count)) for count in counts])
    assert np.all((counts <= rounded) & (rounded < 2 * counts))
    assert np.all((rounded <= 1.032 * counts)[counts > 2**15])
    assert np.unique(rounded).size < 150


@pytest.mark.parametrize("sizes", [[5] * 20_000, range(5, 500), [100_000]], ids=range(3))
def test_large_cones_grow_little(sizes):
    cones = Cones(second_order=sizes, exponential=9000, power=np.linspace(0.1, 0.9, 999).repeat(3))
    padded, rows = padding._padded_cones(cones)
    assert cones.size < padded.size <= 1.04 * cones.size
    assert np.unique(rows.places).size == cones.size


def test_padded_cones_project_as_the_given_ones():
    padded, rows = padding._padded_cones(CONES)
    assert padded == Cones(32, 32, [3, 3, 3, 3, 8], [2], 4, 0, [0.4, 0.6])
    v = np.random.default_rng(0).normal(size=CONES.size)
    np.testing.assert_allclose(padded.project(rows.pad(v)), rows.pad(CONES.project(v)), atol=1e-12)


@pytest.mark.full
def test_conic_verdicts_duals_and_certificates():
    kinds = ["quadratic", "infeasible", "unbounded"]
    for kind, spread, seed in itertools.product(kinds, (0, 4), (1, 3, 5, 7)):
        Q, q, A, b, _, _, _, value = conic_families.planted(
            CONES, kind, seed, 9 + seed, spread=spread
        )
        data = sp.csc_array(Q), q, sp.csc_array(A), b, CONES
        found = solve_in_float64(padding.solve_conic, *data, linear_solver="sparse")
        assert found.status == conic_families.KINDS[kind]
        x, s, y = found.x, found.s, found.y
        if kind == "quadratic":
            assert found.value == pytest.approx(value, rel=1e-5)
            assert is_small(A @ x + s - b, abs(A) @ abs(x) + abs(b))
            assert is_small(Q @ x + q + y @ A, abs(Q) @ abs(x) + abs(q) + abs(y) @ abs(A))
        elif kind == "infeasible":
            assert y @ b < 0 and is_small(y @ A, abs(y) @ abs(A))
            assert abs(y).max() == 1 and np.array_equal(y, found.certificate.y)
        else:
            assert x @ q < 0 and is_small(A @ x + s, abs(A) @ abs(x))
            assert abs(x).max() == pytest.approx(1)


def is_small(error, terms):
    return np.all(np.abs(error) <= 1e-5 * terms)


def solve_planted_qp(qp, **options):
    data = sp.csc_array(qp.Q), qp.q, sp.csc_array(qp.A), qp.l, qp.u
    return solve_in_float64(padding.solve_qp, *data, lb=qp.lb, ub=qp.ub, **options)


@pytest.mark.full
@pytest.mark.parametrize("family", TRUTH, ids=lambda family: family.__name__)
def test_qp_verdicts_and_values(family):
    for qp, value, units in qp_families.draw_with_units(family, 20, 4):
        qp = units.of(qp)
        found = solve_planted_qp(qp)
        assert found.status == TRUTH[family]
        x, y, y_bounds = found.x, found.y, found.y_bounds
        if found.success:
            assert found.value / units.cost == pytest.approx(value, rel=1e-5, abs=1e-5)
            terms = abs(qp.Q) @ abs(x) + abs(qp.q) + abs(y) @ abs(qp.A)
            assert is_small(qp.Q @ x + qp.q + y @ qp.A + y_bounds, terms)
        elif found.status == Status.PRIMAL_INFEASIBLE:
            assert is_small(y @ qp.A + y_bounds, abs(y) @ abs(qp.A))
            assert max(abs(y).max(), abs(y_bounds).max()) == 1


def test_a_sparse_program_of_a_similar_size_compiles_nothing():
    def smoothing(n):
        """The nearest rising sequence to a falling one is its mean."""
        rises = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        data = sp.eye_array(n), np.arange(n) / n, rises, np.zeros(n - 1), np.full(n - 1, np.inf)
        with compilations() as names:
            found = solve_in_float64(padding.solve_qp, *data)
        np.testing.assert_allclose(found.x, np.full(n, -data[1].mean()), atol=1e-6)
        return names

    assert smoothing(150)
    assert not smoothing(190)


def test_a_method_that_was_asked_for_sees_the_program_as_it_is(monkeypatch):
    monkeypatch.setattr(padding.programs, "solve_qp", lambda Q, q, A, *_, **__: A.shape)
    data = None, np.ones(2), sp.eye_array(2), np.zeros(2), np.ones(2)
    assert padding.solve_qp(*data, method=osop.methods.admm(np.ones(()))) == (2, 2)
    assert padding.solve_qp(*data, history="full") == (2, 2)


def test_a_second_cvxpy_model_compiles_nothing_and_keeps_its_duals():
    for n in 7, 9:
        x, target = cp.Variable(n), np.arange(n) - 2.5
        limit = x >= 0
        with compilations() as names:
            cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [limit]).solve(solver=OSOP())
        np.testing.assert_allclose(limit.dual_value, 2 * np.maximum(-target, 0), atol=1e-6)
    assert not names
