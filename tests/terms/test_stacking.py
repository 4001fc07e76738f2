"""Like terms compile as one, and come back laid out as they were given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments.bench.like_terms import data_for, group_fit
from osop_jax import functions as fn
from osop_jax import methods
from osop_jax.terms import stacking
from tests.compiling import quick_jit
from tests.terms.cases import misfit

RNG = np.random.default_rng(0)
B = 3 * RNG.normal(size=6)
MATRICES = RNG.normal(size=(9, 2, 6)) * 10 ** RNG.uniform(-2, 2, (9, 1, 1))
WEIGHTS = RNG.uniform(0.1, 0.5, 9) / np.abs(MATRICES).max(axis=(1, 2))


def mixed(weights, **options):
    """Two kinds of term in turn, and one of a third kind among them."""
    kinds = fn.l2, lambda w: fn.box(-1 / w / 9, 1 / w / 9)
    terms = [(kinds[i % 2](weights[i]), MATRICES[i]) for i in range(9)]
    terms.insert(3, (fn.l1(0.1), jnp.diff))
    return osop.solve(misfit(B), None, 0 * B, terms=terms, **options)


def test_thirty_terms_need_about_as_many_kernels_as_three():
    def kernels(count):
        program = quick_jit(group_fit).lower(*data_for(count)).compile()
        return program.as_text().count(" fusion(")

    assert kernels(30) < 1.3 * kernels(3)


@pytest.mark.full
def test_the_iterates_and_their_layout_are_those_of_terms_apart(monkeypatch):
    def solve():
        how = {"tol": 0, "max_iter": 48, "history": "full"}
        return quick_jit(lambda weights: mixed(weights, **how))(WEIGHTS)

    found = solve()
    monkeypatch.setattr(stacking, "_LEAST_MEMBERS", 100)
    jax.clear_caches()
    expected = solve()
    jax.clear_caches()
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for leaf, reference in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert leaf.shape == reference.shape
        assert_allclose(leaf, reference, rtol=1e-5, atol=1e-8)


@pytest.mark.full
def test_multipliers_warm_starts_and_derivatives():
    solution = mixed(WEIGHTS, tol=1e-9)
    y = solution.y[:3] + solution.y[4:]
    pull = np.einsum("tmn,tm->n", MATRICES, np.stack(y)) + solution.y[3] @ np.diff(
        np.eye(6), axis=0
    )
    assert_allclose(solution.x + pull, B, atol=1e-7)
    assert mixed(WEIGHTS, tol=1e-9, init=solution).iterations == 0
    fixed = methods.os_primal_dual(learning_rate=0, preconditioner=solution.preconditioner)
    steps = quick_jit(lambda: mixed(WEIGHTS, method=fixed, max_iter=0).preconditioner)()
    jax.tree.map(assert_allclose, steps, solution.preconditioner)

    def outputs(weights):
        solved = mixed(weights, tol=1e-9)
        return solved.x.sum() + solved.value + solved.y[4] @ MATRICES[3, :, 0]

    both = quick_jit(jax.value_and_grad(outputs))
    move = 1e-4 * WEIGHTS * RNG.normal(size=9)
    change = (both(WEIGHTS + move)[0] - both(WEIGHTS - move)[0]) / 2
    assert_allclose(both(WEIGHTS)[1] @ move, change, rtol=1e-3)


@pytest.mark.full
def test_sparse_terms_that_contradict_get_a_certificate_in_their_order(float32):
    rows = [sp.csr_array(np.float32(np.eye(3)[[i]] * 10.0**i)) for i in (0, 1, 2, 1)]
    bounds = [(0, 1), (0, 1), (0, 1), (2, 3)]
    terms = [(fn.box(*np.float32(ends)), row) for ends, row in zip(bounds, rows, strict=True)]
    with pytest.warns(osop.SolveWarning, match="PRIMAL_INFEASIBLE"):
        solution = osop.solve(None, None, jnp.zeros(3), terms=terms)
    assert_allclose(np.ravel(solution.certificate), [0, 1, 0, -1], atol=1e-6)
