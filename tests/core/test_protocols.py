"""A problem and a method of one's own, and fallbacks that compile only when needed."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import Status, core
from osop_jax.core.hints import CompileHints, fallback
from tests.compiling import quick_jit


@core.pytree
class Linear(core.Problem):
    """`Mx = b`, for a matrix that is not symmetric."""

    M: jax.Array
    b: jax.Array

    def value(self, x):
        return jnp.sum(self.optimality(x) ** 2)

    def optimality(self, x):
        return self.M @ x - self.b


@core.pytree
class Richardson(core.Method):
    def init(self, problem, x0):
        return x0

    def step(self, problem, state):
        return state - problem.optimality(state)


M, B = np.eye(3) + np.array([[0, 3, 0], [-1, 0, 2], [0, 0, 1]]) / 10, np.array([1.0, 2, 3])


def solve(M=M, b=B, **options):
    return osop.solve_problem(Linear(M, b), np.zeros(3), method=Richardson(), **options)


def test_it_stops_records_and_warm_starts():
    solution = solve(history="full")
    rows = solution.history.trimmed()
    assert_allclose(solution.x, np.linalg.solve(M, B), atol=1e-5)
    assert rows.residual[-1] <= 1e-6 < rows.residual[-2]
    chex.assert_shape(rows.x, (solution.iterations + 1, 3))
    assert solve(history="full", init=solution).iterations == 0


def test_each_member_of_a_batch_has_its_own_status():
    matrices = np.stack([M, M * np.nan, 3 * M])
    found = quick_jit(jax.vmap(lambda M: solve(M).status))(matrices)
    assert found.tolist() == [Status.SOLVED, Status.INVALID_DATA, Status.STALLED]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_derivatives_in_both_modes_and_nan_where_there_is_none(mode):
    jacobian = quick_jit(lambda M: mode(lambda b: solve(M, b).x)(np.array([1.0, 2, 0])))
    assert_allclose(jacobian(M), np.linalg.inv(M), atol=1e-10)
    assert np.isnan(jacobian(np.diag([1.0, 1, 0]))[2, 2])


def test_mistakes_are_named():
    class Plain(core.Problem):
        pass

    with pytest.raises(TypeError, match=r"Decorate its class"):
        osop.solve_problem(Plain(), np.zeros(3), method=Richardson())
    with pytest.raises(TypeError, match="not a method for this kind"):
        osop.solve_problem(Linear(M, B), np.zeros(3), method=osop.methods.fbs())
    with pytest.raises(TypeError, match="os_newton_admm"):
        osop.solve_qp(M, B, method=Richardson())
    with pytest.raises(ValueError, match="os_lbfgs"):
        osop.solve(jnp.sum, osop.functions.zero(), B, method="os_prox_newton")


@pytest.mark.parametrize("brief", [True, False])
def test_a_fallback_is_compiled_when_first_needed(brief):
    traces = []

    @core.pytree
    class Guarded(Linear, CompileHints):
        has_fallbacks, is_brief = True, brief

    @core.pytree
    class Damped(Richardson):
        def iterate(self, problem, state, budget):
            new, work = Richardson.iterate(self, problem, state, budget)

            def damp(x):
                traces.append(budget.lean)
                return (x + 2 * state) / 3

            rose = problem.value(new) > problem.value(state)
            new, deferred = fallback(budget, rose, damp, new)
            return new, core.Work(work.iterations, work.evaluations, deferred)

    def run(M):
        return osop.solve_problem(Guarded(M, B), np.zeros(3), method=Damped())

    assert run(M).success and not traces
    eager = run(3 * M)
    assert eager.success and traces == [False]
    assert run(2.9 * M).success and traces == [False]
    chex.assert_trees_all_close(eager, jax.jit(run)(3 * M), atol=1e-12)
