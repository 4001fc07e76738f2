"""`os_pdhg` and `pdhg`, against SciPy's HiGHS, planted solutions and finite differences."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

import osop_jax as osop
from experiments import program_generators as generators
from experiments.bench.large_checks import kkt_error, products_needed
from experiments.gpu.waits import tally
from experiments.planted import conic_verdicts, qp_families, qp_verdicts
from experiments.planted.conic_families import FAMILIES, planted
from osop_jax import Status
from osop_jax.core import slices
from osop_jax.linalg import as_operator
from osop_jax.programs import pdhg_steps
from osop_jax.programs.pdhg import BLOCK
from osop_jax.programs.scaled import ScaledProgram
from tests.compiling import quick_jit
from tests.programs.qp.support import small, stored

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

FLOW = generators.flow(1000)
CONES = FAMILIES["second-order"]


def solve_flow(method="os_pdhg", **options):
    return osop.solve_qp(**FLOW | options, method=method)


def by_highs(program):
    box = np.c_[np.zeros_like(program["ub"]), program["ub"]]
    return optimize.linprog(program["q"], A_eq=program["A"], b_eq=program["u"], bounds=box)


def least_cost(program):
    return by_highs(program).fun


@pytest.mark.parametrize("method", ["os_pdhg", "pdhg"])
@pytest.mark.full
@pytest.mark.optimised
def test_a_linear_program_gets_highs_value(method):
    solution = solve_flow(method)
    assert solution.success
    assert_allclose(solution.value, least_cost(FLOW), rtol=1e-6)
    assert kkt_error(FLOW, np.asarray(solution.x), np.asarray(solution.y)) < 1e-6


@pytest.mark.parametrize("limit", [0, 1, BLOCK, BLOCK + 7])
def test_max_iter_is_exact_and_every_product_counts(limit):
    solution = solve_flow(max_iter=limit)
    assert solution.status == Status.MAX_ITERATIONS
    assert solution.iterations == limit < solution.evaluations


@pytest.mark.full
def test_a_huge_state_is_overwritten_in_place_with_the_same_iterates(monkeypatch):
    expected = solve_flow()
    starts = []

    def advance(*arguments, real=slices._advance_in_place):
        starts.append(arguments[2].state.last.image.x)
        return real(*arguments)

    monkeypatch.setattr(slices, "_HUGE_CARRY", 0)
    monkeypatch.setattr(slices, "_advance_in_place", advance)
    assert_allclose(solve_flow(time_limit=1000).x, expected.x, atol=1e-5)
    assert len(starts) > 1 and all(start.is_deleted() for start in starts)


def test_the_weights_are_in_the_users_units_and_are_accepted_back():
    learned = solve_flow().preconditioner
    assert learned.shape == (sum(FLOW["A"].shape),)
    assert np.ptp(np.log(learned / solve_flow("pdhg").preconditioner)[: FLOW["q"].size]) > 2
    back = solve_flow(osop.methods.os_pdhg(preconditioner=learned), max_iter=0).preconditioner
    assert_allclose(back / learned, back[0] / learned[0], rtol=1e-9)
    # Costs in other units change the multipliers, and so the rows' weights, by that factor.
    first, dearer = (solve_flow(q=k * FLOW["q"], max_iter=200).preconditioner for k in (1, 64))
    assert_allclose(dearer / first, np.repeat([1, 64], FLOW["A"].shape[::-1]), rtol=1e-6)
    with pytest.raises(ValueError, match="`preconditioner` has shape"):
        solve_flow(osop.methods.os_pdhg(preconditioner=learned[1:]))


@pytest.mark.parametrize("is_sparse", [True, False])
def test_any_weights_give_steps_that_converge(is_sparse):
    rng = np.random.default_rng(0)
    m, n = CONES.size, 9
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < (0.3 if is_sparse else 1))
    root = rng.normal(size=(3, n))
    Q = root.T @ root
    Q_, A_ = (as_operator(sparse.csr_array(M) if is_sparse else M, "M") for M in (Q, A))
    free = jnp.full(m + n, jnp.inf)
    program = ScaledProgram.of(Q_, jnp.ones(n), A_, -free, jnp.ones(m + n), CONES, None, "cg")

    @quick_jit
    def steps(theta, omega):
        first = pdhg_steps.Metric.unmeasured(pdhg_steps.Pair(theta[:n], theta[n:]))
        return pdhg_steps.metric_at(program, theta, first)[0].steps(omega)

    for spread, omega in (0, 1.0), (1, 100.0), (5, 0.01), (5, 100.0):
        tau, sigma = map(np.asarray, steps(rng.uniform(-spread, spread, m + n), omega))
        load = np.sqrt(tau)[:, None] * (A.T * sigma @ A + Q) * np.sqrt(tau)
        assert 0.3 < np.linalg.eigvalsh(load)[-1] < 1
        assert_allclose(sigma[-6:], sigma[-1])  # The last cone has one step.


@pytest.mark.full
def test_a_wild_optimiser_cannot_stop_it_converging(monkeypatch):
    """It climbs the feedback, to the bounds. The safeguard ends that, here after a few restarts."""
    monkeypatch.setattr("osop_jax.programs.pdhg._ADAPTIVE_RESTARTS", 5)
    method = osop.methods.os_pdhg(optimizer=optax.scale(0.3))
    solution = solve_flow(method, history="full", max_iter=30_000)
    weights = np.asarray(solution.history.preconditioner[: solution.history.size, :5])
    assert solution.success
    assert not np.allclose(weights[0], weights[-1])
    assert_array_equal(weights[len(weights) // 2], weights[-1])


@pytest.mark.full
def test_a_warm_start_saves_iterations_and_a_solution_needs_none():
    first = solve_flow()
    assert solve_flow(init=first).iterations == 0
    q = FLOW["q"] * (1 + 1e-4 * np.sin(np.arange(FLOW["q"].size)))
    warm = solve_flow(q=q, init=first)
    assert warm.success and warm.iterations < solve_flow(q=q).iterations
    assert solve_flow(init=osop.solve_qp(**FLOW)).iterations == 0
    assert osop.solve_qp(**FLOW, init=first).success


@pytest.mark.full
@pytest.mark.parametrize("storage", ["dense", "sparse", "cg"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_storage_in_both_precisions(storage, dtype):
    problem = stored(jax.tree.map(lambda v: v.astype(dtype), small()), storage)
    solution = qp_families.solve(problem, method="os_pdhg", working_dtype=dtype)
    assert solution.success and solution.x.dtype == dtype
    assert_allclose(np.r_[solution.x, solution.y], [2, 0.5, 2], rtol=1e-3)


@pytest.mark.full
def test_soft_rows_no_rows_and_an_operator_with_a_magnitude():
    soft = qp_families.solve(small(), penalty=1.0, method="os_pdhg")
    assert_allclose(soft.x, [2.5, 0.75], rtol=1e-5)
    box = osop.solve_qp(np.diag([2.0, 0.0]), [-6, 1], lb=-1, ub=2, method="os_pdhg")
    assert_allclose(np.r_[box.x, box.y_bounds], [2, -1, 2, -1], rtol=1e-5)
    operator = osop.sparse(FLOW["A"]) @ osop.operators.diagonal(np.ones(FLOW["q"].size))
    learned, plain = (solve_flow(method, A=operator) for method in ("os_pdhg", "pdhg"))
    assert_allclose(learned.value, least_cost(FLOW), rtol=1e-6)
    assert learned.iterations < plain.iterations


@pytest.mark.full
@pytest.mark.optimised
@pytest.mark.parametrize("family", qp_verdicts.TRUTH)
def test_planted_qps_get_no_false_verdict(family):
    found = qp_verdicts.tally(family, 40, np.float64, solve=_solve_batch, m=12, n=16)
    assert found.false == []
    # A ray along which `Q` is nearly flat shows only slowly.
    assert len(found.undecided) <= (10 if family is qp_families.unbounded else 2)


_solve_batch = jax.jit(jax.vmap(partial(qp_families.solve, method="os_pdhg", max_iter=20_000)))


@pytest.mark.full
@pytest.mark.optimised
def test_planted_programs_of_every_cone_get_no_false_verdict():
    cones = FAMILIES["mixed"]
    programs, expected = conic_verdicts.cases(cones, 2)
    solution = conic_verdicts.solve_all(cones, programs, float, method="os_pdhg", max_iter=5000)
    right, false = conic_verdicts.judge(programs, expected, solution)
    assert not false.any()
    assert right[expected == Status.SOLVED].all()
    assert right[expected == Status.PRIMAL_INFEASIBLE].any()


def qp_point(Q, q, A, b):
    solution = osop.solve_qp(Q, q, A, u=b, lb=-1.0, method="os_pdhg", tol=1e-11)
    return jnp.concatenate([solution.x, solution.y, solution.value[None]])


def conic_point(Q, q, A, b):
    solution = osop.solve_conic(Q, q, A, b, CONES, method="os_pdhg", tol=1e-11)
    return jnp.concatenate([solution.x, solution.y, solution.value[None]])


def strictly_convex():
    Q, q, A, b = planted(CONES, "quadratic", 1, n=12)[:4]
    return Q + np.eye(12), q, A, b


@pytest.mark.full
@pytest.mark.parametrize("point", [qp_point, conic_point])
def test_derivatives_in_both_modes_need_no_factorisation(point):
    rng = np.random.default_rng(0)
    Q, q, A, b = strictly_convex()
    data = Q, q, A, np.abs(b) / 5 if point is qp_point else b
    direction = tuple(rng.normal(size=v.shape) for v in data)
    solve = quick_jit(point)
    ahead, behind = (
        solve(*(v + h * d for v, d in zip(data, direction, strict=True))) for h in (1e-5, -1e-5)
    )
    expected = (ahead - behind) / 2e-5
    weights = rng.normal(size=expected.size)

    def both_modes(data):
        slopes = jax.grad(lambda data: weights @ point(*data))(data)
        return jax.jvp(point, data, direction)[1], sum(map(jnp.vdot, slopes, direction))

    lowered = quick_jit(both_modes).lower(data)
    for name in "potrf", "getrf", "callback":
        assert name not in lowered.as_text()
    forward, reverse = lowered.compile()(data)
    assert_allclose(forward, expected, atol=1e-4 * np.abs(expected).max())
    assert_allclose(reverse, weights @ expected, rtol=1e-4)


@pytest.mark.full
def test_derivatives_of_a_sparse_program_call_no_library_or_host():
    def calls(method):
        def point(supplies):
            return solve_flow(method, l=supplies, u=supplies).x

        def both_modes(u):
            return jax.jvp(point, (u,), (u,)), jax.grad(lambda u: point(u)[0])(u)

        text = jax.jit(both_modes).lower(FLOW["u"]).as_text()
        # A norm is estimated by the eigenvalues of a matrix of a few dozen rows.
        return [name for name in re.findall(r"custom_call @(\w+)", text) if "syevd" not in name]

    assert calls("os_newton_admm")
    assert calls("os_pdhg") == []


@pytest.mark.full
def test_the_gradients_of_a_linear_program():
    def value(q, supplies):
        return solve_flow(q=q, l=supplies, u=supplies, tol=1e-10).value

    on_costs, on_supplies = jax.grad(value, (0, 1))(FLOW["q"], FLOW["u"])
    exact = by_highs(FLOW)
    assert_allclose(on_costs, exact.x, atol=1e-8)
    # The nodes' prices are fixed only up to a constant.
    assert_allclose(np.diff(on_supplies), np.diff(exact.eqlin.marginals), atol=1e-8)
    # More flow along the first arc is a change of the supplies that some flow can meet.
    change = FLOW["A"][:, [0]].toarray().ravel()
    moved = least_cost(FLOW | {"u": FLOW["u"] + 1e-3 * change})
    slope = jax.grad(lambda u: FLOW["q"] @ solve_flow(l=u, u=u).x)(FLOW["u"])
    assert_allclose(slope @ change, (moved - least_cost(FLOW)) / 1e-3, rtol=1e-4)


@pytest.mark.full
def test_on_a_gpu_it_waits_only_at_its_checks_and_makes_the_same_iterates():
    def solve(q):
        return solve_flow(q=q, tol=0, max_iter=20 * BLOCK + 3)

    with osop.route_for("gpu"):
        solution, counts = tally(solve, FLOW["q"])
    assert solution.iterations == 20 * BLOCK + 3
    assert counts.host_calls == 0
    assert counts.waits <= solution.iterations / 3
    assert_allclose(solution.x, solve(FLOW["q"]).x, atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize("name", generators.GENERATORS)
def test_the_generated_programs_are_solved(name):
    program = generators.GENERATORS[name](2000)
    solution = generators.solve(program, method="os_pdhg")
    assert solution.success
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    assert kkt_error(program, x, y) < 1e-5 < kkt_error(program, 1.01 * x, y)


@pytest.mark.parametrize("name", ["bandm", "scagr25"])
def test_learning_saves_most_of_the_products(shared_data, name):
    program = osop.io.read(shared_data / "netlib" / f"{name}.mps.gz").arguments
    learned = products_needed(program, osop.methods.os_pdhg(), 5000)
    assert products_needed(program, osop.methods.pdhg(), 3 * learned) is None


@pytest.mark.full
def test_a_small_row_beside_large_ones_is_met_to_its_own_digits(shared_data):
    """That takes a residual near 1e-13, which steps that are rounded at the point's size miss."""
    program = osop.io.read(shared_data / "netlib" / "share1b.mps.gz").arguments
    solution = osop.solve_qp(**program, method="os_pdhg", max_iter=30_000)
    assert solution.success
    assert_allclose(solution.value, -76589.318579, rtol=1e-9)


@pytest.mark.parametrize("name", ["galenet", "forest6"])
def test_public_infeasible_programs_are_proved_so(shared_data, name):
    program = osop.io.read(shared_data / "infeasible" / f"{name}.mps")
    solution = osop.solve_qp(**program.arguments, method="os_pdhg")
    assert solution.status == Status.PRIMAL_INFEASIBLE
    _, y, y_bounds = map(np.asarray, solution.certificate)
    assert_allclose(program.A.T @ y + y_bounds, 0, atol=1e-7)
    ray = np.r_[y, y_bounds]
    bounds = np.where(ray > 0, np.r_[program.u, program.ub], np.r_[program.l, program.lb])
    assert ray[ray != 0] @ bounds[ray != 0] < -1e-6
