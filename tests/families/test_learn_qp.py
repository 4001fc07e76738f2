"""Learning for a family of QPs, and the method that it returns."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import osop_jax as osop
from experiments import qp_family_generators as families
from experiments.bench.qp_checks import kkt_residual, proves_infeasible
from osop_jax import Status
from tests.compiling import quick_jit

FAMILY = families.masses(count=2, horizon=4)
TRAINING = FAMILY.members(64, seed=0)
SIZE = 300  # More than one chunk of each loop that gathers members.


def member_at(members, index):
    return {name: values[index] for name, values in members.items()}


def residuals(family, members, solution):
    points = family.problems(members), *map(np.asarray, (solution.x, solution.y, solution.y_bounds))
    return np.array([kkt_residual(*point) for point in zip(*points, strict=True)])


def fell_back(solution):
    """An epoch is ten solves, and the first takes one more."""
    return np.asarray(solution.evaluations != 10 * solution.iterations + 1)


def same(first, second):
    return all(jax.tree.leaves(jax.tree.map(np.array_equal, first, second)))


@pytest.fixture(scope="module")
def method():
    return osop.learn(FAMILY.solve, TRAINING, steps=60)


@pytest.fixture(scope="module")
def solve_batch():
    def solve(member, method, max_iter):
        return FAMILY.solve(member, method, max_iter=max_iter)

    return quick_jit(jax.vmap(solve, (0, None, None)))


@pytest.mark.full
@pytest.mark.optimised
def test_it_solves_new_members_in_fewer_steps_than_the_best_scalar(method, solve_batch):
    members = FAMILY.members(SIZE, seed=1)
    learned = solve_batch(members, method, 2000)
    scalar = solve_batch(members, osop.learn(FAMILY.solve, TRAINING, steps=0), 2000)
    assert np.all(learned.success) and residuals(FAMILY, members, learned).max() <= 1e-6
    assert np.mean(fell_back(learned)) < 0.03
    assert learned.evaluations.mean() < 0.8 * scalar.evaluations.mean()


def test_odd_members_get_their_status_and_leave_the_others_alone(method, solve_batch):
    members = FAMILY.members(SIZE, seed=1)
    clean = solve_batch(members, method, 2000)
    members["q"][0] = np.nan
    members["l"][1, 0], members["u"][1, 0] = 50, 51
    members["q"][2] *= 1000
    members["l"][3, 2] = members["u"][3, 2] = np.mean([members["l"][3, 2], members["u"][3, 2]])
    solution = solve_batch(members, method, 2000)
    assert solution.status[:2].tolist() == [Status.INVALID_DATA, Status.PRIMAL_INFEASIBLE]
    assert proves_infeasible(FAMILY.problems(members)[1], solution.y[1], solution.y_bounds[1])
    assert np.all(solution.success[2:]) and residuals(FAMILY, members, solution)[2:].max() <= 1e-6
    np.testing.assert_array_equal(solution.evaluations[4:], clean.evaluations[4:])
    np.testing.assert_allclose(solution.x[4:], clean.x[4:], atol=1e-12)


@pytest.mark.parametrize("factor", [1e-6, 1e6, np.nan])
def test_useless_penalties_cost_time_and_nothing_else(method, solve_batch, factor):
    spoilt = jax.tree.map(lambda leaf: leaf * factor if leaf is method.lesson.rho else leaf, method)
    members = FAMILY.members(SIZE, seed=1)
    solution = solve_batch(members, spoilt, 2000)
    assert np.mean(fell_back(solution)) > 0.5
    assert np.all(solution.success) and residuals(FAMILY, members, solution).max() <= 1e-6


def test_max_iter_bounds_the_epochs(method, solve_batch):
    members = FAMILY.members(SIZE, seed=1)
    solution = solve_batch(members, method, 1)
    assert np.all(solution.iterations == 1) and np.mean(solution.success) < 0.5
    assert np.all(residuals(FAMILY, members, solution)[solution.success] <= 1e-6)


@pytest.mark.full
def test_one_member_eagerly_with_history_and_a_warm_start(method):
    member = member_at(TRAINING, 0)
    solution = FAMILY.solve(member, method, history=True)
    history = solution.history.trimmed()
    assert solution.success and not fell_back(solution)
    assert history.iterations.tolist() == [0, solution.iterations]
    assert history.residual[0] > 1e-3 and history.residual[1] == solution.residual
    np.testing.assert_allclose(solution.x, FAMILY.solve(member).x, atol=1e-6)
    start = solution.x, solution.y, solution.y_bounds
    assert FAMILY.solve(member, method, init=start, history=True).iterations == 0


def test_a_seed_repeats_the_training_and_progress_is_shown(method, capsys):
    assert same(osop.learn(FAMILY.solve, TRAINING, steps=60, verbose=True), method)
    printed = capsys.readouterr().out
    assert "Step 60 of 60" in printed and "Of 16 held-out members" in printed
    assert not same(osop.learn(FAMILY.solve, TRAINING, steps=60, seed=1), method)
    assert capsys.readouterr().out == ""


def test_the_optimiser_makes_the_steps():
    frozen = osop.learn(FAMILY.solve, TRAINING, steps=5, optimizer=optax.sgd(0.0))
    assert same(frozen, osop.learn(FAMILY.solve, TRAINING, steps=0))


def test_a_solve_may_be_jitted_and_may_return_anything(method):
    jitted = jax.jit(lambda member, method: FAMILY.solve(member, method).x.sum())
    assert same(osop.learn(jitted, TRAINING, steps=60), method)


def test_bad_members_are_left_out(capsys):
    members = FAMILY.members(64, seed=0)
    members["q"][:3, 0] = np.nan
    members["l"][3, 0], members["u"][3, 0] = 50, 51
    method = osop.learn(FAMILY.solve, members, steps=5, verbose=True)
    assert "Training on 45 members, and checking on 15" in capsys.readouterr().out
    assert np.all(np.isfinite(method.lesson.rho))


def test_it_returns_the_default_if_that_is_as_good():
    members = FAMILY.members(64, seed=0)
    members["q"] *= 0  # The start is then the solution.
    members["l"][:], members["u"][:] = -1, 1
    with pytest.warns(UserWarning, match="has not beaten the default"):
        assert osop.learn(FAMILY.solve, members, steps=2) == osop.methods.os_newton_admm()

    def lasso(b, method):
        return osop.solve_lasso(np.eye(3), b, 0.1, method=method)

    with pytest.warns(UserWarning, match="only for QPs"):
        assert osop.learn(lasso, np.ones((8, 3))) == osop.methods.os_prox_newton()


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"members": {}}, ValueError, "no array"),
        ({"members": TRAINING | {"tol": 1e-3}}, ValueError, r"\['tol'\]` has no leading axis"),
        ({"members": TRAINING | {"q": TRAINING["q"][:9]}}, ValueError, "same leading axis"),
        ({"members": member_at(TRAINING, slice(3))}, ValueError, "at least 4 members"),
        ({"members": TRAINING | {"q": np.nan * TRAINING["q"]}}, ValueError, "only 0 of 64"),
        ({"members": np.array(["a"] * 9)}, TypeError, "array of numbers"),
        ({"solve": lambda member, method: member["q"]}, ValueError, "did not use `method`"),
        ({"solve": lambda member, method: FAMILY.solve({}, method)}, ValueError, "same problem"),
        ({"solve": None}, TypeError, "`solve` must be a function"),
        ({"steps": -1}, ValueError, "`steps`"),
        ({"optimizer": optax.adam}, TypeError, "`optimizer`"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        osop.learn(**{"solve": FAMILY.solve, "members": TRAINING} | change)


@pytest.mark.parametrize("shape", [(16, 9), (15, 9), (0, 8)])
def test_another_shape_is_an_error(method, shape):
    n = shape[1]
    with pytest.raises(ValueError, match="another shape: 8 variables and 16 rows"):
        osop.solve_qp(np.eye(n), np.ones(n), np.ones(shape), u=1.0, method=method)


@pytest.mark.full
@pytest.mark.optimised  # As the other process is, so that both round alike.
def test_another_process_gets_the_same_iterates(method, tmp_path):
    osop.save(tmp_path / "method", method)
    program = (
        "import sys, jax, numpy as np, osop_jax as osop; jax.config.update('jax_enable_x64', True);"
        "from experiments.qp_family_generators import masses; family = masses(2, 4);"
        "member = {name: values[0] for name, values in family.members(64, 0).items()};"
        "solution = family.solve(member, osop.load(sys.argv[1]), history=True);"
        "np.save(sys.argv[2], np.r_[solution.x, solution.y, solution.evaluations])"
    )
    paths = tmp_path / "method", tmp_path / "found.npy"
    subprocess.run([sys.executable, "-c", program, *paths], check=True)
    here = FAMILY.solve(member_at(TRAINING, 0), method, history=True)
    np.testing.assert_array_equal(np.load(paths[1]), np.r_[here.x, here.y, here.evaluations])


@pytest.mark.full
def test_derivatives_agree_with_finite_differences(method):
    members = FAMILY.members(8, seed=3)
    direction = np.random.default_rng(0).normal(size=members["q"].shape)

    @quick_jit
    @jax.value_and_grad
    def loss(q):
        solve = jax.vmap(lambda member: FAMILY.solve(member, method, tol=1e-9).x)
        return jnp.sum(solve(members | {"q": q}) ** 3)

    ahead, behind = (float(loss(members["q"] + h * direction)[0]) for h in (1e-5, -1e-5))
    slope = float(np.sum(loss(members["q"])[1] * direction))
    assert abs(slope) > 0.01 and slope == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


@pytest.mark.full
@pytest.mark.usefixtures("float32")
def test_a_sparse_control_loop_in_float32():
    family = families.control(states=4, horizon=12)
    method = osop.learn(family.solve, family.members(64, seed=0))
    members = jax.tree.map(jnp.asarray, family.members(20, seed=1))

    @quick_jit
    def loop(first, members):
        return jax.lax.scan(
            lambda last, m: (family.solve(m, method, init=last),) * 2, first, members
        )

    first = jax.eval_shape(lambda: family.solve(member_at(members, 0), method))
    failed = jax.tree.map(lambda leaf: jnp.full(leaf.shape, Status.INVALID_DATA, leaf.dtype), first)
    solutions = loop(failed, members)[1]
    assert np.all(solutions.success) and residuals(family, members, solutions).max() <= 1e-4
    # The first start is no use, and from the others the default's own step is quicker.
    assert fell_back(solutions).tolist() == [False] + 19 * [True]
    batch = quick_jit(jax.vmap(lambda member: family.solve(member, method)))(members)
    assert np.all(batch.success) and np.mean(fell_back(batch)) < 0.5


@pytest.mark.full
def test_sparse_matrices_large_enough_for_the_quick_products():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((200, 300), density=0.03, rng=rng)
    costs = 3 * rng.normal(size=(17, 300))

    def solve(q, method=None):
        return osop.solve_qp(scipy.sparse.eye_array(300), q, A, -1.0, 1.0, method=method)

    method = osop.learn(solve, costs[1:], steps=5)
    np.testing.assert_allclose(solve(costs[0], method).x, solve(costs[0]).x, atol=1e-5)


@pytest.mark.full
def test_the_matrices_may_vary_too():
    def solve(member, method):
        Q, _, A, _, _, lb, ub = FAMILY.base
        Q = Q + jnp.diag(member["ridge"])
        bounds = member["l"], member["u"]
        return osop.solve_qp(Q, member["q"], A, *bounds, lb=lb, ub=ub, method=method, tol=1e-5)

    ridges = np.random.default_rng(0).uniform(0, 0.1, (2, 64, 8))
    method = osop.learn(solve, TRAINING | {"ridge": ridges[0]}, steps=60)
    members = FAMILY.members(64, seed=1) | {"ridge": ridges[1]}
    solution = quick_jit(jax.vmap(lambda member: solve(member, method)))(members)
    assert np.all(solution.success) and np.mean(fell_back(solution)) < 0.1
    np.testing.assert_allclose(solution.x[5], solve(member_at(members, 5), None).x, atol=1e-4)
