"""The default of `solve_admm` where plain ADMM crawls, and where it does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import osop_jax as osop
from experiments.planted.two_block import FAMILIES, regression
from osop_jax import functions as fn
from osop_jax.admm.blocks import with_free_steps
from osop_jax.admm.general import check_arguments

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")


def least_cost(X, y, above, below, penalty=0.0):
    """The least of `penalty·‖x‖₁ + Σ (above·r₊ + below·r₋)` with `r = y − Xx`, by HiGHS."""
    m, n = X.shape
    costs = np.repeat([penalty, above, below], [2 * n, m, m])
    return scipy.optimize.linprog(costs, A_eq=np.c_[X, -X, np.eye(m), -np.eye(m)], b_eq=y).fun


def least_peak(X, y):
    m, n = X.shape
    rows = np.c_[np.r_[X, -X], -np.ones(2 * m)]
    return scipy.optimize.linprog(np.eye(n + 1)[n], rows, np.r_[y, -y], bounds=(None, None)).fun


OPTIMA = {
    "ℓ1 misfit with an ℓ1 penalty": lambda X, y: least_cost(X, y, 0.5, 0.5, 5.0),
    "Quantile regression": lambda X, y: least_cost(X, y, 0.9, 0.1),
    "Minimax fit": least_peak,
}


@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        ("ℓ1 misfit with an ℓ1 penalty", np.float64),
        ("Minimax fit", np.float32),
        pytest.param("ℓ1 misfit with an ℓ1 penalty", np.float32, marks=pytest.mark.full),
        pytest.param("Quantile regression", np.float64, marks=pytest.mark.full),
        pytest.param("Minimax fit", np.float64, marks=pytest.mark.full),
    ],
)
def test_polyhedral_fits_are_solved_soon_at_any_scale(family, dtype):
    for seed, scale in enumerate([1, 1e-6, 1e6]):
        X, y = regression(np.random.default_rng(seed), 500, 30)
        arguments = FAMILIES[family](X.astype(dtype), (scale * y).astype(dtype))
        solution = osop.solve_admm(*arguments)
        assert solution.success and solution.iterations < 1200
        rtol = 1e-3 if dtype == np.float32 else 1e-5
        assert solution.value == pytest.approx(scale * OPTIMA[family](X, y), rel=rtol)


@pytest.mark.full
def test_the_weights_are_what_helps_and_a_warm_start_keeps_them():
    X, y = regression(np.random.default_rng(0), 2000, 100)
    arguments = FAMILIES["Support vector machine"](X, y)
    solution = osop.solve_admm(*arguments)
    assert solution.success and solution.iterations < 1500
    unweighted = osop.methods.os_weighted_admm(weight_rate=0.0)
    limit = 3 * int(solution.iterations)
    assert not osop.solve_admm(*arguments, method=unweighted, max_iter=limit).success
    again = osop.solve_admm(*arguments, init=solution)
    assert again.success and again.iterations <= 10


@pytest.mark.full
def test_a_solve_that_does_not_crawl_keeps_its_iterates():
    arguments = FAMILIES["Lasso"](*regression(np.random.default_rng(0), 100, 10))
    default = osop.solve_admm(*arguments)
    plain = osop.solve_admm(*arguments, method="os_secant_admm")
    assert default.success and default.evaluations == plain.evaluations
    np.testing.assert_allclose(default.x, plain.x, atol=1e-12)


@pytest.mark.full
def test_batched_derivatives_after_weights_were_learned():
    X, y = regression(np.random.default_rng(0), 120, 8)

    def value(y):
        solution = osop.solve_admm(fn.zero(), fn.l1(), X, 1, y, tol=1e-9)
        return solution.x[0], solution

    responses = np.stack([y, y[::-1]])
    slopes, solutions = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(responses)
    assert solutions.success.all() and (solutions.iterations > 100).all()
    for slope, z in zip(slopes, solutions.z, strict=True):
        # The fit passes through as many points as it has coefficients.
        expected = np.zeros_like(y)
        expected[z == 0] = np.linalg.inv(X[z == 0])[0]
        np.testing.assert_allclose(slope, expected, atol=1e-6)


@pytest.mark.parametrize("route", ["cpu", "gpu"])
def test_the_max_norms_prox_with_unequal_steps_is_optimal(route):
    rng = np.random.default_rng(0)
    prox = jax.jit(lambda tau, v, steps: with_free_steps(fn.linf(tau)).diagonal_prox(v, steps))
    for tau in (0.0, 0.1, 3.0, 1e3):
        v = rng.standard_normal(20)
        steps = np.exp(rng.uniform(-4, 4, 20))
        with osop.route_for(route):
            x = np.asarray(prox(tau, v, steps))
        subgradient = (v - x) / steps
        assert np.abs(subgradient).sum() <= tau + 1e-10
        assert subgradient @ x == pytest.approx(tau * np.abs(x).max(), abs=1e-10)


def test_rows_that_a_prox_couples_share_a_weight():
    values = jnp.arange(6.0)

    def pooled(phi, psi):
        splitting = check_arguments(phi, psi, 1, -1, np.zeros((2, 3))).splitting()
        return splitting.pool_rows(values, "mean").tolist()

    assert pooled(fn.l1(), fn.box(0, 1)) == values.tolist()
    assert pooled(fn.l1(), fn.group_l2(1.0, axis=1)) == [1, 1, 1, 4, 4, 4]
    assert pooled(fn.group_l2(1.0, axis=0), fn.group_l2(1.0, axis=1)) == [2.5] * 6


@pytest.mark.full
def test_unrolled_steps_have_exact_derivatives_while_weights_are_learned():
    X, y = regression(np.random.default_rng(0), 60, 6)
    method = osop.methods.os_weighted_admm(gamma=1.0)

    def fit(scale):
        problem = method.prepare(fn.zero(), fn.l1(), X, 1, scale * y)
        state = jax.lax.fori_loop(
            0, 150, lambda _, s: method.step(problem, s), method.init(problem)
        )
        return state.x[0], state.point.weights

    differentiated = jax.jit(lambda scale: jax.jvp(fit, (scale,), (1.0,)))
    (_, weights), (slope, _) = differentiated(1.0)
    above, below = (differentiated(1 + h)[0][0] for h in (1e-7, -1e-7))
    assert np.ptp(weights) > 1 and slope == pytest.approx(float(above - below) / 2e-7, rel=1e-3)
