"""The constants of problems and envelopes: they hold, and where the paper says so, are attained."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from osop_jax import theory
from tests.compiling import quick_jit
from tests.theory.problems import ENVELOPES, PLAIN, PROBLEMS, X0, A, N, b, envelope, squares

splittings = pytest.mark.parametrize("splitting", ["fbs", "drs"])
FRACTIONS = (0.01, 0.3, 0.5, 0.9, 1.0)


def pairs(shape, count=600):
    """Pairs of points, at many sizes and distances."""
    rng = np.random.default_rng(1)
    x, move = (
        (10 ** rng.uniform(-3, 1, count) * rng.standard_normal((count, *shape)).T).T for _ in "xy"
    )
    return x, x + move


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, osop.sparse, "products"])
def test_least_squares_has_the_extreme_eigenvalues(form):
    matrix = osop.linear_operator(lambda x: A @ x, A.shape) if form == "products" else form(A)
    found = theory.constants(fn.least_squares(matrix, b, sample_weight=b**2), fn.zero(), X0)
    assert_allclose([found.mu, found.L], np.linalg.eigvalsh(A.T * b**2 @ A)[[0, -1]])
    assert (found.size, found.H, found.G) == (N, 0, 0)


def test_a_singular_hessian_has_mu_zero():
    for f in (fn.least_squares(A[:2], b[:2]), fn.quadratic(osop.sparse(A[:2].T @ A[:2]))):
        found = theory.constants(f, fn.zero(), X0)
        assert found.mu == 0
        assert_allclose(found.L, np.linalg.norm(A[:2], 2) ** 2)


def test_a_large_sparse_matrix_is_not_decomposed():
    n = 3000
    blocks = scipy.sparse.kron(scipy.sparse.diags_array(np.r_[2.0, np.ones(n // N - 1)]), A)
    found = theory.constants(fn.least_squares(blocks, np.ones(3 * n)), fn.zero(), np.zeros(n))
    assert_allclose(found.L, 4 * np.linalg.norm(A, 2) ** 2)


def test_constants_pass_through_the_calculus():
    f = fn.separable(
        {"a": fn.scaled(fn.squared_l2([1.0, 3.0]), 2), "b": fn.shifted(fn.squared_l2(), 1)}
    )
    g = fn.separable({"a": fn.shifted(fn.l2(3.0), 1.0), "b": fn.scaled(fn.l1(), 2.0)})
    found = theory.constants(f, g, {"a": np.zeros(2), "b": np.zeros(4)})
    assert found == theory.Constants(size=6, L=6, mu=1, H=0, G=5)


@pytest.mark.parametrize(
    ("g", "steepest"),
    [
        (fn.l1([1.0, 2.0, 3.0]), np.ones((2, 3))),
        (fn.l2(2.0), np.ones((2, 3))),
        (fn.linf(2.0), np.outer([1, 0], [1, 0, 0])),
        (fn.group_l2([1.0, 2.0]), np.ones((2, 3))),
        (fn.total_variation([1.0, 2.0]), np.outer([1, 1], [1, -1, 1])),
        (fn.nuclear(2.0), np.eye(2, 3)),
    ],
)
def test_the_lipschitz_constant_of_a_penalty_is_attained(g, steepest):
    G = theory.constants(fn.squared_l2(), g, steepest).G
    v = np.concatenate([100.0 * steepest[None], 100 * pairs((2, 3))[0]])
    subgradients = v - jax.jit(jax.vmap(g.prox, (0, None)))(v, 1.0)
    lengths = np.linalg.norm(subgradients, axis=(1, 2))
    assert_allclose([lengths[0], lengths.max()], G)


@pytest.mark.parametrize(
    ("f", "shape", "tight"),
    [
        (PROBLEMS["logistic"][0], (N,), False),
        (fn.multinomial(A, np.arange(12) % 3, sample_weight=b**2), (N, 3), False),
        (fn.logistic([[2.0]], [1]), (1,), True),
        (fn.multinomial([[2.0]], [1]), (1, 2), True),
    ],
)
def test_the_logistic_losses_meet_their_constants_and_one_row_attains_them(f, shape, tight):
    found, size = theory.constants(f, fn.zero(), np.zeros(shape)), np.prod(shape)
    flat = lambda x: f(x.reshape(shape))  # noqa: E731
    derivatives = quick_jit(jax.vmap(lambda x: (jax.grad(flat)(x), jax.hessian(flat)(x))))
    x, y = pairs((size,), 3000)
    (gradient, hessian), (_, other) = derivatives(x), derivatives(y)
    seen = [
        np.linalg.norm(hessian, 2, (1, 2)).max(),
        np.sqrt(squares(gradient).max()),
        np.max(np.linalg.norm(hessian - other, 2, (1, 2)) / np.sqrt(squares(x - y))),
    ]
    shares = np.array(seen) / [found.L, found.D, found.H]
    assert np.all(shares <= 1 + 1e-12)
    assert not tight or np.all(shares > 0.98)


@splittings
@pytest.mark.parametrize("name", PROBLEMS)
def test_envelopes_are_as_smooth_and_convex_as_the_theorem_says(name, splitting):
    found, (x, y) = theory.constants(*PROBLEMS[name], X0), pairs((N,))
    for fraction in FRACTIONS:
        gamma = fraction / found.L
        L, mu = theory.envelope_constants(found, gamma, splitting)
        problem = PLAIN[splitting](gamma).prepare(*PROBLEMS[name], X0)
        turn = envelope(problem, x)[1] - envelope(problem, y)[1]
        assert np.all(squares(turn) <= (1 + 1e-8) * L**2 * squares(x - y))
        assert np.all(np.sum(turn * (x - y), 1) >= (mu - 1e-9) * squares(x - y))


@splittings
def test_the_logistic_envelope_is_not_convex_so_beta_is_needed(splitting):
    f, g = fn.logistic([[2.0]], [1]), fn.shifted(fn.l1(10.0), -5.0)
    found = theory.prescribe(theory.constants(f, g, np.zeros(1)), 100, splitting, gamma=0.99)
    x = np.linspace(-8, 8, 401)
    slopes = envelope(found.method.prepare(f, g, np.zeros(1)), x[:, None])[1][:, 0]
    assert -found.beta <= np.min(np.diff(slopes) / np.diff(x)) < -0.5


@splittings
def test_the_quadratic_constants_are_attained(splitting):
    f = PROBLEMS["lasso"][0]
    found, hessian = (
        theory.constants(f, fn.zero(), X0),
        quick_jit(jax.hessian(ENVELOPES[splitting], 3)),
    )
    for fraction in FRACTIONS:
        gamma = fraction / found.L
        L, mu = theory.envelope_constants(found, gamma, splitting)
        assert_allclose(np.linalg.eigvalsh(hessian(f, fn.zero(), gamma, X0))[0], mu, atol=1e-10)
        assert_allclose(np.linalg.eigvalsh(hessian(f, fn.box(0, 0), gamma, X0))[-1], L)
        t = gamma * found.mu
        assert ({"fbs": 2 * (1 - t), "drs": (1 - t) / (1 + t)}[splitting] / gamma) > L


def test_the_general_constants_by_hand():
    given = theory.Constants(size=1, L=2, mu=1, H=3, D=1, G=3)
    assert_allclose(theory.envelope_constants(given, 0.25, "fbs"), [3 + 3, 0.75 - 3])
    third = 6 / 1.25**3
    expected = [3 / 1.25**2 + third, 1 / 1.5**2 - third]
    assert_allclose(theory.envelope_constants(given, 0.25, "drs"), expected)


def test_the_moreau_envelope_of_a_smooth_term_keeps_its_bounds():
    f, gamma = PROBLEMS["logistic"][0], 2.0
    found, (x, y) = theory.constants(f, fn.zero(), X0), pairs((N,), 100)
    gradient = jax.grad(lambda x: osop.moreau(f, gamma, x))
    derivatives = quick_jit(jax.vmap(lambda x: (gradient(x), jax.jacfwd(gradient)(x))))
    (slope, hessian), (_, other) = derivatives(x), derivatives(y)
    values = np.linalg.eigvalsh(hessian)
    assert values.min() >= 0 and values.max() <= found.L / (1 + gamma * found.L)
    assert squares(slope).max() <= found.D**2
    assert np.all(np.linalg.norm(hessian - other, 2, (1, 2)) <= found.H * np.sqrt(squares(x - y)))


@splittings
def test_counter_example_at_the_step_one_over_L_the_envelope_has_extra_minimisers(splitting):
    """The paper allows `γ = 1/L`, but there the envelope of `x²/2` is 0 everywhere."""
    values = quick_jit(jax.vmap(ENVELOPES[splitting], (None, None, None, 0)))
    x = jnp.array([0.0, 1.0, -5.0])
    assert_allclose(values(fn.squared_l2(), fn.zero(), 1.0, x), 0, atol=1e-14)
    assert np.all(values(fn.squared_l2(), fn.zero(), 0.99, x)[1:] > 1e-3)


UNIT = theory.Constants(size=2, L=1, H=0)
LASSO, L1 = PROBLEMS["lasso"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.constants(fn.huber(A, b), L1, X0), "`f`, a Huber"),
        (lambda: theory.constants(lambda x: x @ x, L1, X0), "Constants"),
        (lambda: theory.constants(fn.zero(), L1, X0), "`f` has no curvature"),
        (lambda: theory.constants(fn.quadratic(-np.eye(N)), L1, X0), "`f` is not convex"),
        (lambda: theory.constants(LASSO, fn.l1(-1.0), X0), "`g`"),
        (lambda: jax.jit(lambda t: theory.constants(LASSO, fn.l1(t), X0))(1.0), "outside jit"),
        (lambda: jax.jit(lambda: theory.constants(LASSO, L1, X0))(), "outside jit"),
        (lambda: dataclasses.replace(UNIT, mu=2), "`mu`"),
        (lambda: dataclasses.replace(UNIT, L=np.nan), "`L`"),
        (lambda: dataclasses.replace(UNIT, size=0), "`size`"),
        (lambda: theory.envelope_constants(UNIT, 1.1, "fbs"), "`gamma` must be at most"),
        (lambda: theory.envelope_constants(UNIT, 0.5, "fb"), "`splitting`"),
        (lambda: theory.envelope_constants(LASSO, 0.5, "fbs"), "`constants`"),
        (lambda: theory.sufficient_decrease(UNIT, 1.0, "fbs"), "`gamma` must be below"),
        (lambda: theory.prescribe(UNIT, 0), "`iterations`"),
        (lambda: theory.prescribe(UNIT, 9, preconditioner="dense"), "`preconditioner`"),
        (lambda: theory.prescribe(UNIT, 9, preconditioner=osop.scaling.dense(np.inf)), "bounded"),
        (lambda: theory.prescribed_method(LASSO, L1, X0, 9, "admm"), "`splitting`"),
        (lambda: theory.prescribed_method(PROBLEMS["logistic"][0], fn.box(0), X0, 9), "G=inf"),
        (lambda: theory.linear_rate(1, 0.1, -1, 10), "`progress`"),
        (lambda: theory.kkt_bounds(UNIT, 0.5, gap=1), "ADMMConstants"),
        (lambda: theory.admm_constants(L1, fn.logistic(A, b > 0), 1), "strongly convex"),
        (lambda: theory.ideal_preconditioner(fn.zero(), fn.zero(), X0, 1.0), "singular"),
        (lambda: theory.ideal_preconditioner(fn.zero(), L1, np.zeros(5000), 1.0), "at most 4096"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
