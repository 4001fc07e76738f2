"""Hermitian blocks and chordal decomposition, against SCS and against the whole block."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scs
from numpy.testing import assert_allclose
from scipy import sparse

import osop_jax as osop
from experiments.bench.conic_checks import (
    is_inside,
    kkt_residual,
    proves_infeasible,
    proves_unbounded,
)
from experiments.semidefinite_programs import arrow, largest_eigenvalue, max_cut, rows_of
from osop_jax import Cones, Status
from osop_jax.cones.psd import row_of
from osop_jax.cones.real_form import embedding
from osop_jax.core import driver
from osop_jax.programs.chordal import cliques
from osop_jax.programs.chordal.problem import ChordalProblem
from osop_jax.programs.conic.problem import ConicProblem
from osop_jax.programs.equilibration import Range, Sizes
from osop_jax.programs.scaled import Scaling
from tests.compiling import quick_jit


def by_scs(Q, q, A, b, cones):
    data = {"c": q, "A": sparse.csc_matrix(A), "b": b}
    if Q is not None:
        data["P"] = sparse.csc_matrix(Q)
    layout = {"z": cones.zero, "l": cones.nonnegative, "ep": cones.exponential}
    layout |= {"s": list(cones.psd), "cs": list(cones.complex_psd)}
    found = scs.SCS(data, layout, verbose=False, eps_abs=1e-10, eps_rel=1e-10).solve()
    assert found["info"]["status"] == "solved"
    return found


def in_real_form(program, *vectors):
    """The data and some vectors of rows, for the checks that know only real blocks."""
    cones = program["cones"]
    rest = cones.size - cones.psd_rows.stop
    first = cones.psd_rows.stop - sum(n * n for n in cones.complex_psd)
    parts = sparse.eye_array(first), *map(embedding, cones.complex_psd), sparse.eye_array(rest)
    E = sparse.block_diag(parts, format="csr")
    orders = [*cones.psd, *(2 * n for n in cones.complex_psd)]
    real = dataclasses.replace(cones, psd=orders, complex_psd=())
    data = program | {"A": E @ program["A"], "b": E @ program["b"], "cones": real}
    return data, *(E @ np.asarray(v, float) for v in vectors)


def residual(program, solution, **options):
    data, s, y = in_real_form(program, solution.s, solution.y)
    return kkt_residual(**data, x=solution.x, s=s, y=y, **options)


def assert_proves(program, solution, status):
    assert solution.status == status
    x, s, y = solution.certificate
    assert np.abs(y if status == Status.PRIMAL_INFEASIBLE else x).max() == 1
    data, s, y = in_real_form(program, s, y)
    if status == Status.PRIMAL_INFEASIBLE:
        assert proves_infeasible(data["A"], data["b"], data["cones"], y)
    else:
        assert proves_unbounded(data["q"], data["A"], data["cones"], np.asarray(x), s)


def quietly(program, **options):
    with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
        return osop.solve_conic(**program, **options)


# A Hermitian block, between a non-negative row and an exponential cone.


def hermitian(least=-9.0):
    """The largest eigenvalue `t`, with `least ≤ −t` and `exp(x₁) ≤ 2`."""
    block = largest_eigenvalue(4, 2)
    A = np.vstack([[1, 0, 0], block["A"], [0, -1, 0], np.zeros((2, 3))])
    b = np.r_[-least, block["b"], 0, 1, 2]
    return block | {"A": A, "b": b, "cones": Cones(0, 1, exponential=1, complex_psd=[4])}


def test_a_hermitian_block_agrees_with_scs(tmp_path):
    program = hermitian()
    expected = by_scs(**program)
    program["cones"] = {"l": 1, "cs": [4], "ep": 1}
    found = osop.solve_conic(**program, tol=1e-9)
    for name in "xsy":
        assert_allclose(getattr(found, name), expected[name], atol=1e-6)
    osop.save(tmp_path / "solution.npz", found)
    assert_allclose(osop.load(tmp_path / "solution.npz").y, found.y, rtol=0)

    # The congruence `DSD` spreads the diagonal over twelve digits, and changes no variable.
    d = np.array([1e-3, 1, 1e3, 10])
    rows = np.r_[1, rows_of(np.outer(d, d) * (1 + 1j * np.tri(4, k=-1))), 1, 1, 1]
    rows /= np.r_[1, rows_of(np.ones((4, 4)) + 1j * np.tri(4, k=-1)), 1, 1, 1]
    program |= {"A": rows[:, None] * program["A"], "b": rows * program["b"]}
    assert_allclose(osop.solve_conic(**program, tol=1e-9).x, expected["x"], atol=1e-5)


@pytest.mark.full
def test_a_hermitian_block_has_certificates_and_needs_no_factor():
    program = hermitian(least=5.0)
    assert_proves(program, quietly(program), Status.PRIMAL_INFEASIBLE)
    program = hermitian()
    found = osop.solve_conic(**program, method="os_pdhg")
    assert residual(program, found) <= 1e-6


@pytest.mark.full
@pytest.mark.usefixtures("float32")
def test_a_batch_of_hermitian_blocks_has_derivatives_in_float32():
    program = largest_eigenvalue(4, 2)
    direction = np.random.default_rng(0).normal(size=16)

    def slope(kappa):
        def x_of(b):
            return osop.solve_conic(**program | {"b": b}, smoothing=kappa).x

        return jax.jvp(x_of, (jnp.asarray(program["b"]),), (jnp.asarray(direction),))[1]

    exact, smoothed = quick_jit(jax.vmap(slope))(jnp.array([0, 1e-5]))
    ends = (by_scs(**program | {"b": program["b"] + h * direction})["x"] for h in (1e-4, -1e-4))
    expected = np.subtract(*ends) / 2e-4
    assert_allclose(exact, expected, atol=1e-4)
    assert_allclose(smoothed, expected, atol=1e-2)


# Sparse blocks.


def posed(program, **options):
    """The problem that the front door hands to the driver."""
    seen = []

    def listener(problem, *_):
        seen.append(problem)
        raise InterruptedError

    with driver.listening(listener), pytest.raises(InterruptedError):
        osop.solve_conic(**program, **options)
    return seen[0]


def mixed(total=400.0, cost=1.0):
    """A sparse real block, a small full one and a sparse Hermitian one, which share variables.

    The last variable is held at 1. All the others are below `total` in sum.
    """
    blocks = max_cut(60, 70), max_cut(3, 3), max_cut(50, 55, phases=True)
    A = sparse.vstack([block["A"] @ sparse.eye_array(block["q"].size, 61) for block in blocks])
    linear = np.stack([np.eye(61)[-1], cost * np.r_[np.ones(60), 0]])
    b = np.concatenate([[1, total], *(block["b"] for block in blocks)])
    cones = Cones(1, 1, psd=[60, 3], complex_psd=[50])
    q = cost * np.linspace(1, 2, 61)
    difference = sparse.csr_array(np.eye(1, 61) - np.eye(1, 61, 1))
    Q = difference.T @ difference
    return {"Q": Q, "q": q, "A": sparse.vstack([linear, A]).tocsr(), "b": b, "cones": cones}


@pytest.mark.parametrize("seed", range(5))
def test_cliques_cover_the_pattern_and_form_a_tree(seed):
    i, j = np.random.default_rng(seed).integers(200, size=(2, 230))
    members, home = cliques.find(200, i, j, i == j, hermitian=False)
    holds = np.zeros((len(members), 200), bool)
    for own, clique in zip(holds, members, strict=True):
        own[clique] = True
    assert len(members) > 1 and (holds[:, i] & holds[:, j]).any(axis=0).all()
    assert home.tolist() == [np.flatnonzero(column)[-1] for column in holds.T]
    for index, clique in enumerate(members):
        separator = clique[home[clique] != index]
        assert not separator.size or holds[index + 1 :, separator].all(axis=1).any()


def test_a_block_is_decomposed_only_by_default_and_where_that_pays():
    program = arrow(300, head=2)
    assert max(posed(program).decomposition.cones.psd) < 30
    dense = program | {"A": program["A"].toarray()}
    assert isinstance(posed(dense), ChordalProblem)
    for options in {"method": "os_conic_drs"}, {"linear_solver": "sparse"}, {"history": "full"}:
        assert not isinstance(posed(program, **options), ChordalProblem)
    for other in max_cut(30, 20), max_cut(100, 1000):
        assert not isinstance(posed(other), ChordalProblem)

    def with_unknown_pattern(b):
        assert not isinstance(posed(program | {"b": b}), ChordalProblem)

    jax.eval_shape(with_unknown_pattern, program["b"])


def test_singular_cliques_that_disagree_have_a_semidefinite_completion_nearby():
    problem = posed(arrow(50, head=2))
    parts = problem.decomposition
    rng = np.random.default_rng(0)
    v = rng.normal(size=50)
    exact = rows_of(np.outer(v, v))
    # Each clique is scaled apart from the others, and so stays of rank one.
    y = (
        exact[parts.source]
        * (1 + 1e-6 * rng.normal(size=parts.cones.block_count))[parts.cones.blocks]
    )
    units = Scaling(np.ones(50), np.ones(exact.size), 1.0)
    sizes = Sizes(units, Range(1.0, 1.0), Range(1.0, 1.0))
    found, is_sound = quick_jit(lambda y: parts.completed(parts.partial(y, sizes), units.rows))(y)
    assert is_sound and is_inside(problem.cones, found, slack=1e-12)
    assert_allclose(found, exact, atol=1e-3)


def test_a_loop_can_carry_a_solution_between_the_cliques_and_the_whole_block():
    program = arrow(50)
    of_cliques = jax.eval_shape(lambda: osop.solve_conic(**program))
    whole = jax.eval_shape(lambda b: osop.solve_conic(**program | {"b": b}), program["b"])
    assert jax.tree.flatten(of_cliques) == jax.tree.flatten(whole)


def test_the_whole_block_goes_on_if_the_cliques_stall(monkeypatch):
    program = arrow(50)
    turns = []

    def run(problem, method, init, *_):
        turns.append((type(problem), method._factory, init is not None))
        status = Status.STALLED if init is None else Status.SOLVED
        rows = {"s": program["b"], "y": program["b"], "certificate": None}
        return osop.ConicSolution(program["q"], 0, status, 1, 1, 1.0, None, None, 0, **rows)

    monkeypatch.setattr(driver, "run_quietly", run)
    assert osop.solve_conic(**program).success
    assert turns == [(ChordalProblem, "os_conic_drs", False), (ConicProblem, "os_conic_drs", True)]


@pytest.mark.full
@pytest.mark.optimised
def test_a_decomposed_solve_is_that_of_the_whole_program():
    program = mixed()
    assert isinstance(posed(program), ChordalProblem)
    found = osop.solve_conic(**program)
    assert found.success and found.iterations < 30
    assert residual(program, found, slack=1e-10) == pytest.approx(float(found.residual), rel=1e-3)
    assert found.residual <= 1e-6
    assert found.preconditioner.shape == program["b"].shape


@pytest.mark.full
def test_a_decomposed_solve_has_certificates_and_warm_starts():
    program = mixed(total=10.0)
    assert_proves(program, quietly(program), Status.PRIMAL_INFEASIBLE)
    program = mixed(cost=-1.0)
    assert_proves(program, quietly(program), Status.DUAL_INFEASIBLE)
    program = mixed()
    tight = osop.solve_conic(**program, tol=1e-8)
    start = quietly(program, init=(tight.x, tight.y, tight.s), max_iter=0)
    assert residual(program, start) < 1e-4


@pytest.mark.full
@pytest.mark.usefixtures("float32")
def test_a_decomposed_batch_has_the_derivatives_of_the_whole_program():
    program = arrow(50)
    A = osop.sparse(program["A"].astype(np.float32))
    weights = np.random.default_rng(0).normal(size=program["b"].size)

    def loss(values, q):
        moved = program | {"A": A.with_values(values), "q": q}
        assert isinstance(posed(moved), ChordalProblem)
        solution = osop.solve_conic(**moved)
        return weights @ solution.y + jnp.sum(solution.x**2)

    def exact(values, q):
        """The multiplier is `vvᵀ`, with `v² = −q/values` and the signs that the border asks for."""
        border = program["b"][row_of(np.arange(50), 49, 50)] / np.r_[np.full(49, 2**0.5), 1]
        v = jnp.sqrt(-q / values) * np.r_[-np.sign(border[:-1]), 1]
        x = jnp.append(border[:-1] * v[-1], border @ v) / (values * v)
        return weights @ osop.cones.psd.to_vector(jnp.outer(v, v)) + jnp.sum(x**2)

    costs = jnp.stack([program["q"], program["q"][::-1]])
    found, expected = (
        quick_jit(jax.vmap(jax.value_and_grad(f, (0, 1)), (None, 0)))(A.values, costs)
        for f in (loss, exact)
    )
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
