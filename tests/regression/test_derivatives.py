"""Derivatives of the regressions, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop

RNG = np.random.default_rng(4)
A = RNG.normal(size=(25, 7)) * (RNG.random((25, 7)) < 0.6)
B = A @ [1, -1, 0, 0, 2, 0, 0.5] + RNG.normal(size=25) + 0.3
PATTERN = osop.sparse(A)


@pytest.mark.full
@pytest.mark.parametrize("matrix", ["dense", "sparse", "matrix-free"])
@pytest.mark.parametrize("loss", ["lasso", "logistic"])
def test_both_modes_match_finite_differences(loss, matrix):
    def outputs(data):
        M = PATTERN.with_values(data["A"]) if matrix == "sparse" else data["A"]
        M = osop.linear_operator(lambda x: data["A"] @ x, A.shape) if matrix == "matrix-free" else M
        options = {"fit_intercept": True, "sample_weight": data["weights"], "l2": data["l2"]}
        if loss == "lasso":
            fit = osop.solve_lasso(M, data["b"], data["tau"], tol=1e-13, **options)
        else:
            fit = osop.solve_logistic(M, B > 0, data["tau"] / 60, tol=1e-13, **options)
        return jnp.append(fit.x, jnp.stack([fit.intercept, fit.value]))

    data = {"A": PATTERN.values if matrix == "sparse" else A, "b": B, "l2": 0.01}
    data |= {"tau": np.linspace(2, 4, 7), "weights": np.linspace(0.5, 2, 25)}
    move, cotangent = jax.tree.map(lambda v: RNG.normal(size=np.shape(v)), data), RNG.normal(size=9)

    @jax.jit
    def everything(data):
        found, linear = jax.linearize(outputs, data)
        return found, linear(move), jax.linear_transpose(linear, data)(cotangent)[0]

    ahead, behind = (
        everything(jax.tree.map(lambda v, d, h=h: v + h * d, data, move))[0] for h in (1e-6, -1e-6)
    )
    found, forward, backward = everything(jax.tree.map(np.asarray, data))
    assert 0 < np.count_nonzero(found[:7]) < 7
    np.testing.assert_allclose(forward, (ahead - behind) / 2e-6, atol=1e-5)
    pairing = sum(jax.tree.leaves(jax.tree.map(np.vdot, backward, move)))
    np.testing.assert_allclose(pairing, cotangent @ forward, rtol=1e-9)


@pytest.mark.full
def test_hessian_of_the_value_in_tau():
    x = np.asarray(osop.solve_lasso(A, B, 3.0).x)
    signs, active = np.sign(x[x != 0]), A[:, x != 0]
    expected = -signs @ np.linalg.solve(active.T @ active, signs)
    found = jax.hessian(lambda tau: osop.solve_lasso(A, B, tau).value)(3.0)
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_badly_conditioned_support():
    U, V = (np.linalg.qr(RNG.normal(size=(size, 7)))[0] for size in (25, 7))
    M = U * np.geomspace(1, 1e-4, 7) @ V
    found = jax.jacrev(lambda b: osop.solve_lasso(M, b, 0.0).x)(B)
    np.testing.assert_allclose(found, np.linalg.pinv(M), atol=1e-4)


@pytest.mark.full
def test_repeated_column_has_a_finite_derivative():
    def prediction(tau, M):
        return jnp.sum(M @ osop.solve_lasso(M, B, tau).x)

    twice, once = np.c_[A, A[:, 0]], np.c_[A, 0 * B]
    np.testing.assert_allclose(jax.grad(prediction)(3.0, twice), jax.grad(prediction)(3.0, once))


@pytest.mark.full
@pytest.mark.parametrize("solve", [osop.solve_lasso, osop.solve_logistic])
def test_batched_gradient_traces_once_and_isolates_a_bad_member(solve):
    traces = []

    def total(tau):
        traces.append(tau)
        return solve(A, np.sign(B), tau).x.sum()

    slopes = jax.jit(jax.vmap(jax.grad(total)))
    found = slopes(jnp.array([0.02, -1, np.nan]))
    assert slopes(jnp.array([0.02, 0.03, 0.04]))[0] == found[0] != 0
    assert len(traces) == 1
    assert found[1:].tolist() == [0, 0]


@pytest.mark.full
def test_path_is_differentiable():
    taus = jnp.array([6.0, 3.0])
    found = jax.grad(lambda taus: osop.lasso_path(A, B, taus).value.sum())(taus)
    np.testing.assert_allclose(found, np.abs(osop.lasso_path(A, B, taus).x).sum(1), rtol=1e-5)


@pytest.mark.full
def test_memory_does_not_depend_on_the_iterations():
    def room(steps):
        slope = jax.grad(
            lambda b: osop.solve_lasso(A, b, 3.0, method="fbs", tol=0, max_iter=steps).x[0]
        )
        return jax.jit(slope).lower(B).compile().memory_analysis().temp_size_in_bytes

    assert room(100) == room(10_000)
