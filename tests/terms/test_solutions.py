"""`solve` with `terms`, against Clarabel and closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import operators as op
from tests.compiling import quick_jit
from tests.terms.cases import CASES, SHAPE, denoising, misfit, picture, variation

QUICK = ("light denoising", "heavy denoising", "deblurring", "least deviations", "Fourier Lasso")
NOT_UNIQUE = ("inpainting", "l1 misfit")


def denoise(b, weight, x0=None, **options):
    x0 = b if x0 is None else x0
    return osop.solve(misfit(b), None, x0, terms=[variation(weight, b.shape)], **options)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.full) for name in CASES],
)
def test_it_agrees_with_clarabel(name):
    case = CASES[name]()
    value, x = case.reference()
    solution = case.solve()
    assert solution.success
    assert_allclose(solution.value, value, rtol=5e-6)
    if name not in NOT_UNIQUE:
        assert_allclose(solution.x, x, atol=2e-3)


@pytest.mark.full
@pytest.mark.parametrize("name", CASES)
def test_it_agrees_with_clarabel_in_float32(name, float32):
    case = CASES[name]()
    solution = case.solve(working_dtype=jnp.float32)
    assert solution.success
    assert solution.value.dtype == np.float32
    assert_allclose(solution.value, case.reference()[0], rtol=5e-4)


def test_the_multipliers_are_subgradients_that_balance_the_misfit():
    b = picture()
    solution = denoise(b, 0.1)
    (y,) = solution.y
    K = op.gradient(SHAPE)
    assert_allclose(solution.x + K.T @ y, b, atol=1e-5)
    assert np.linalg.norm(y, axis=0).max() <= 0.1 * (1 + 1e-12)
    slopes = K @ solution.x
    assert_allclose(np.sum(y * slopes), 0.1 * np.linalg.norm(slopes, axis=0).sum(), rtol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_change_of_units_or_of_start_alters_the_answer(dtype):
    b = picture().astype(dtype)
    expected = denoising(0.1).reference()[1]
    reach = 5 if dtype == np.float32 else 12
    units = 10 ** np.random.default_rng(0).uniform(-reach, reach, (3, 24)).astype(dtype)
    starts = np.resize([0, 1, 1e3], 24).astype(dtype)

    def in_units(length, worth, gain, start):
        g = misfit(length * b, worth / length**2)
        term = fn.group_l2(0.1 * worth / length / gain, axis=0), gain * op.gradient(SHAPE)
        solution = osop.solve(None, g, start * length * b, terms=[term], max_iter=5000)
        return solution.status, solution.x / length

    status, x = jax.jit(jax.vmap(in_units))(*units ** np.array([[1], [1], [0.5]], dtype), starts)
    assert status.tolist() == [0] * 24
    assert np.abs(x - expected).max() < (2e-3 if dtype == np.float32 else 1e-4)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("smooth", [False, True])
def test_solutions_at_which_the_scales_vanish(dtype, smooth):
    b = picture().astype(dtype)
    flat = np.full_like(b, 0.5)
    # Data, weight, start and solution.
    rows = [
        (b, 100, b, 0 * b + b.mean()),
        (b, 0, 0 * b, b),
        (flat, 0.1, b, flat),
        (0 * b, 0.1, b, 0 * b),
        (0 * b, 0.1, 0 * b, 0 * b),
        (b - b.mean(), 100, b, 0 * b),
    ]
    data, weights, starts, expected = (
        np.array(column, dtype) for column in zip(*rows, strict=True)
    )

    def solve(b, weight, x0):
        f = (lambda x: jnp.sum((x - b) ** 2) / 2) if smooth else misfit(b)
        return osop.solve(f, None, x0, terms=[variation(weight)], max_iter=5000)

    solution = quick_jit(jax.vmap(solve))(data, weights, starts)
    assert solution.success.all()
    assert_allclose(solution.x, expected, atol=1e-4)


def test_a_pytree_with_a_real_and_a_complex_leaf():
    b = {"a": np.array([3.0, -0.2]), "b": np.array([[3 + 4j, 0.1j]])}

    def f(x):
        return sum(jnp.sum(jnp.abs(x[key] - b[key]) ** 2) for key in b) / 2

    terms = [(fn.l1(0.5), None), (fn.l1(0.25), lambda x: 2 * x["b"])]
    solution = osop.solve(f, None, jax.tree.map(np.zeros_like, b), terms=terms)
    assert_allclose(solution.x["a"], [2.5, 0], atol=1e-5)
    assert_allclose(solution.x["b"], [[2.4 + 3.2j, 0]], atol=1e-5)
    assert_allclose(solution.y[0]["a"], [0.5, -0.2], atol=1e-5)


@pytest.mark.full
@pytest.mark.parametrize("method", [None, "condat_vu"])
def test_an_f_whose_curvature_changes_on_the_way(method):
    """`Σ exp(x) − 2x` has the minimiser log 2, and from −20 shows no curvature at all."""

    def solve(x0):
        terms = [(fn.l1(0.1), op.gradient((3,)))]
        return osop.solve(
            lambda x: jnp.sum(jnp.exp(x) - 2 * x), None, x0, terms=terms, method=method
        )

    starts = [[-20, -20, -20], [0, 3, -5]] + ([[25, 0, 0]] if method is None else [])
    solution = quick_jit(jax.vmap(solve))(jnp.array(starts, float))
    assert solution.success.all()
    assert_allclose(solution.x, np.log(2), atol=1e-4)


def test_a_warm_start_pays():
    b = picture()
    first = denoise(b, 0.4)
    assert denoise(b, 0.4, init=first).iterations == 0
    cold, warm = (denoise(b, 0.401, init=init) for init in (None, first))
    assert warm.evaluations < 0.8 * cold.evaluations
    assert_allclose(warm.x, cold.x, atol=1e-4)


@pytest.mark.full
def test_least_squares_on_a_picture_is_made_a_term_that_is_not_shown():
    case = CASES["deblurring"]()
    blur = op.convolution(np.outer([1, 2, 1], [1, 3, 2]) / 24, SHAPE)
    split = case._replace(f=fn.least_squares(blur, blur @ picture(noise=0.02)))
    by_gradient, by_prox = case.solve(), split.solve()
    assert len(by_prox.y) == len(by_prox.certificate) == 1
    assert_allclose(by_prox.value, by_gradient.value, rtol=5e-6)
    assert split.solve(init=by_prox, tol=1e-4).iterations == 0


def test_a_fixed_number_of_iterations_with_its_history():
    with pytest.warns(osop.SolveWarning, match="MAX_ITERATIONS"):
        solution = denoise(picture(), 0.4, tol=0, max_iter=29, history="full")
    history = solution.history.trimmed()
    assert history.iterations.tolist() == [0, 12, 24, 29]
    assert_allclose(history.x[-1], solution.x.ravel())
    assert history.preconditioner[-1].std() > 0


def test_a_batch_matches_single_solves_and_new_data_is_not_traced_again():
    pictures = np.stack([picture(seed) for seed in range(3)])
    chex.clear_trace_counter()
    batch = quick_jit(jax.vmap(chex.assert_max_traces(lambda b: denoise(b, 0.1), 1)))
    batch(pictures + 1)
    assert_allclose(batch(pictures).x, [denoise(b, 0.1).x for b in pictures], atol=1e-5)


@pytest.mark.full
def test_a_picture_too_large_for_anderson_meets_its_dual_bound():
    b = picture(shape=(112, 112))
    solution = denoise(b, 0.1)
    pull = op.gradient(b.shape).T @ solution.y[0]
    assert solution.success
    assert_allclose(solution.value, np.sum(pull * b - pull**2 / 2), rtol=2e-6)


@pytest.mark.parametrize("method", [None, "os_primal_dual"])
def test_no_terms_at_all(method):
    solution = osop.solve(
        misfit(np.array([3.0, 0.5])), fn.l1(), np.zeros(2), terms=[], method=method
    )
    assert_allclose(solution.x, [2, 0], atol=1e-5)
    assert solution.y == ()


@pytest.mark.full
def test_f_or_g_may_be_left_out_without_terms():
    b = np.array([3.0, 0.5])
    assert_allclose(osop.solve(misfit(b), None, np.zeros(2)).x, b, atol=1e-5)
    assert_allclose(osop.solve(None, fn.shifted(fn.l1(), b), np.zeros(2)).x, b, atol=1e-5)
