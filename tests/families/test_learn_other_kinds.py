"""Learning for conic programs, for sums of terms, and through a CVXPY layer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from experiments import other_families
from osop_jax import Status
from osop_jax.programs.head_start.learned import learned_conic
from tests.compiling import quick_jit

pytestmark = pytest.mark.full


def errors(family, members, solutions):
    solutions = jax.device_get(solutions)
    each = (jax.tree.map(lambda v, i=i: v[i], solutions) for i in range(len(members)))
    return np.array(list(map(family.error, members, each)))


def stored(method, folder):
    osop.save(folder / "method", method)
    return osop.load(folder / "method")


def test_a_family_of_conic_programs(tmp_path):
    family = other_families.risk_limit()
    method = stored(osop.learn(family.solve, family.members(64, seed=0), steps=60), tmp_path)
    members = family.members(40, seed=1)
    members[0] = np.nan
    members[1] *= 1000
    solution = quick_jit(jax.vmap(lambda q: family.solve(q, method)))(members)
    assert solution.status[0] == Status.INVALID_DATA and np.all(solution.success[1:])
    assert errors(family, members, solution)[1:].max() < 1e-5
    by_epochs_alone = solution.evaluations == 10 * solution.iterations + 1
    assert not by_epochs_alone[1] and np.mean(by_epochs_alone) > 0.6
    with pytest.raises(ValueError, match="another shape"):
        other_families.risk_limit(assets=9).solve(np.ones(9), method)


def test_a_conic_start_outside_the_cones_is_not_taken_for_a_solution():
    """At `x = 1`, `s = −1` and `y = 0` every residual of this program is zero."""
    method = learned_conic(np.ones(2), np.ones(2), 0, 1)
    start = np.ones(1), np.zeros(1), -np.ones(1)
    data = [[1.0]], [-1.0], [[1.0]], [0.0], {"l": 1}
    solution = osop.solve_conic(*data, method=method, init=start, history=True)
    assert solution.success and abs(solution.x[0]) < 1e-5


def test_a_family_of_pictures(tmp_path):
    """A solve to few digits ends before its own learning has found the steps."""
    family = other_families.denoising(side=16)
    loosely = functools.partial(family.solve, tol=1e-3)
    method = stored(osop.learn(loosely, family.members(32, seed=0), steps=20), tmp_path)
    members = family.members(8, seed=1)
    solve = quick_jit(jax.vmap(loosely, (0, None)))
    solution = solve(members, method)
    assert np.all(solution.success) and errors(family, members, solution).max() < 1e-2
    assert solution.evaluations.mean() < solve(members, None).evaluations.mean()
    with pytest.raises(ValueError, match="another shape"):
        other_families.denoising(side=12).solve(jnp.zeros((12, 12)), method)


def test_through_a_cvxpy_layer():
    cp = pytest.importorskip("cvxpy")
    from osop_jax.interop.cvxpy import Layer

    x = cp.Variable(6)
    target = cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0, x <= 1])
    layer = Layer(problem, parameters=[target], variables=[x])

    def solve(member, method):
        return layer(member, method=method)[0]

    members = np.random.default_rng(0).normal(size=(2, 32, 6))
    method = osop.learn(solve, members[0], steps=30)
    assert method.lesson.epochs > 0
    found = quick_jit(jax.vmap(lambda member: solve(member, method)))(members[1])
    np.testing.assert_allclose(found, members[1].clip(0, 1), atol=1e-5)
