"""Functions and solves at complex points."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import osop_jax as osop
from osop_jax import functions as fn
from tests.compiling import quick_jit
from tests.functions.catalogue import each
from tests.functions.differences import check_both_modes

_rng = np.random.default_rng(0)


def normal(*shape):
    return _rng.standard_normal(shape) + 1j * _rng.standard_normal(shape)


A, b, c, V = normal(7, 4), normal(7), normal(4), normal(3, 3)
w = _rng.uniform(0.5, 2, 7)
PLAIN = osop.methods.fbs(gamma=0.02)


def squares(z):
    return cp.sum_squares(cp.abs(z))


def real_form(X):
    """Its singular values and eigenvalues are those of `X`, each twice."""
    return cp.bmat([[cp.real(X), -cp.imag(X)], [cp.imag(X), cp.real(X)]])


def product(a, x):
    return cp.real(cp.sum(cp.multiply(a.conj(), x)))


# Each function, a point, and the function in CVXPY: an expression, then constraints.
CASES = {
    "l1": (fn.l1(w[:4]), c, lambda x: [w[:4] @ cp.abs(x)]),
    "l2": (fn.l2(), c, lambda x: [cp.norm(x)]),
    "linf": (fn.linf(3.0), c, lambda x: [3 * cp.max(cp.abs(x))]),
    "elastic_net": (fn.elastic_net(), c, lambda x: [cp.norm1(x) + squares(x) / 2]),
    "shifted": (fn.shifted(fn.squared_l2(), b[:4]), c, lambda x: [squares(x - b[:4]) / 2]),
    "groups": (fn.group_l2(1.0, [0, 0, 1, 1]), c, lambda x: [cp.norm(x[:2]) + cp.norm(x[2:])]),
    "along": (fn.group_l2(axis=1), V, lambda x: [sum(cp.norm(x[k]) for k in range(3))]),
    "sorted_l1": (fn.sorted_l1([2, 2, 0, 0]), c, lambda x: [2 * cp.sum_largest(cp.abs(x), 2)]),
    "l1_ball": (fn.l1_ball(), c, lambda x: [0, cp.norm1(x) <= 1]),
    "l2_ball": (fn.l2_ball(), c, lambda x: [0, cp.norm(x) <= 1]),
    "halfspace": (fn.halfspace(c, -1.0), c, lambda x: [0, product(c, x) <= -1]),
    "second_order_cone": (
        fn.second_order_cone(),
        c,
        lambda x: [0, cp.norm(x[1:]) <= cp.real(x[0]), cp.imag(x[0]) == 0],
    ),
    "affine": (fn.affine(A[:2], b[:2]), c, lambda x: [0, A[:2] @ x == b[:2]]),
    "real_affine": (fn.affine(A.real[:2], w[:2]), c, lambda x: [0, A.real[:2] @ x == w[:2]]),
    "least_squares": (
        fn.least_squares(A, b, sample_weight=w),
        c,
        lambda x: [w @ cp.square(cp.abs(A @ x - b)) / 2],
    ),
    "real_least_squares": (fn.least_squares(A.real, w), c, lambda x: [squares(A.real @ x - w) / 2]),
    "huber": (fn.huber(A, b), c, lambda x: [cp.sum(cp.huber(cp.abs(A @ x - b))) / 2]),
    "quadratic": (
        fn.quadratic(A.conj().T @ A, b[:4]),
        c,
        lambda x: [squares(A @ x) / 2 + product(b[:4], x)],
    ),
    "callable": (
        fn.as_function(lambda x: jnp.sum(jnp.abs(A @ x - b) ** 2), "f"),
        c,
        lambda x: [squares(A @ x - b)],
    ),
    "nuclear": (fn.nuclear(2.0), V[:2], lambda x: [cp.normNuc(real_form(x))]),
    "spectral_ball": (fn.spectral_ball(2.0), V, lambda x: [0, cp.sigma_max(real_form(x)) <= 2]),
    "nuclear_ball": (fn.nuclear_ball(3.0), V, lambda x: [0, cp.normNuc(real_form(x)) <= 6]),
    "psd_cone": (fn.psd_cone(), V, lambda x: [0, x == x.H, real_form(x) >> 0]),
    "log_det": (
        fn.log_det(linear=A[:3, :3]),
        V,
        lambda x: [product(A[:3, :3], x) - cp.log_det(real_form(x)) / 2, x == x.H],
    ),
}


@pytest.mark.full
@each(CASES)
def test_the_prox_and_the_value_match_an_interior_point_solver(name):
    f, v, formula = CASES[name]
    x = cp.Variable(v.shape, complex=True)
    value, *constraints = formula(x)
    problem = cp.Problem(cp.Minimize(0.5 * value + squares(x - v) / 2), constraints)
    problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)

    @quick_jit
    def run(f, v):
        point = f.prox(v, 0.5)
        return point, f(point), v - 0.5 * f.conjugate_prox(2 * v, 2.0)

    point, found, from_dual = run(f.bind(v), v)
    assert_allclose(point, x.value, atol=5e-4)
    assert_allclose(found, getattr(value, "value", value), atol=2e-3)
    assert_allclose(from_dual, point, atol=1e-9)
    assert found.dtype == float


@pytest.mark.full
@each(["l1", "linf", "along", "l1_ball", "huber", "nuclear", "nuclear_ball", "psd_cone", "log_det"])
def test_derivatives_of_a_prox_match_finite_differences(name):
    f, v, _ = CASES[name]
    check_both_modes(lambda v: f.prox(v, 0.5), v)


@pytest.mark.full
@each(["nuclear", "log_det"])
def test_second_derivatives_of_a_prox_match_finite_differences(name):
    f, v, _ = CASES[name]
    check_both_modes(jax.grad(lambda x: jnp.vdot(v**2, f.prox(x, 0.5)).real), v)


@each(["least_squares", "real_least_squares", "shifted", "quadratic", "callable"])
def test_the_gradient_is_the_direction_of_steepest_ascent(name):
    f, x, _ = CASES[name]
    steps = 1e-3 * np.concatenate([np.eye(4), 1j * np.eye(4)])
    gradient, slopes = quick_jit(
        lambda x: (f.value_and_grad(x)[1], jax.vmap(lambda h: f(x + h) - f(x - h))(steps) / 2e-3)
    )(x)
    assert_allclose(gradient, slopes[:4] + 1j * slopes[4:], rtol=1e-8)


@pytest.mark.parametrize(
    "f",
    [
        *(fn.box(), fn.simplex(), fn.simplex(axis=0), fn.total_variation(), fn.monotone_cone()),
        *(fn.entropy(), fn.kullback_leibler(1.0), fn.log_barrier(), fn.hinge(), fn.quantile()),
        fn.logistic(A.real, w > 1),
    ],
)
def test_functions_of_real_points_refuse_complex_ones(f):
    for use in (f, lambda x: f.prox(x, 1.0), lambda x: osop.solve(fn.zero(), f, x)):
        with pytest.raises(TypeError, match="real numbers, but got a complex"):
            use(c)


@pytest.mark.parametrize(
    ("f", "g", "words"),
    [
        (fn.least_squares(A, w), fn.l1(), "`A` is complex"),
        (fn.least_squares(scipy.sparse.csr_array(A.real), b), fn.l1(), "`b` is complex"),
        (fn.quadratic(np.eye(4), c), fn.l1(), "`q` is complex"),
        (fn.zero(), fn.shifted(fn.l1(), 1j), "`c` is complex"),
        (fn.zero(), fn.halfspace(c, 0), "`a` is complex"),
        (fn.zero(), fn.affine(A, b), "`A` is complex"),
        (fn.zero(), fn.proximable(jnp.sum, lambda v, _: v + c), "prox.*is complex"),
        (lambda x: jnp.sum((x - c) ** 2), fn.l1(), "`f` must return a real number"),
    ],
)
def test_a_real_start_never_drops_an_imaginary_part(f, g, words):
    with pytest.raises(TypeError, match=words):
        osop.solve(f, g, np.zeros(4))


@pytest.mark.parametrize(
    "method", [None, *(pytest.param(name, marks=pytest.mark.full) for name in ("os_fbs", "os_drs"))]
)
def test_a_tree_may_mix_real_and_complex_leaves(method):
    def loss(model):
        return jnp.sum(jnp.abs(A @ model["z"] + model["gain"] * w - b) ** 2) / 2

    z, gain = cp.Variable(4, complex=True), cp.Variable(1)
    misfit = squares(A @ z + gain * w - b) / 2
    cp.Problem(cp.Minimize(misfit + 2 * cp.norm1(z) + 2 * cp.norm1(gain))).solve(cp.CLARABEL)
    found = osop.solve(loss, fn.l1(2.0), {"z": [0j] * 4, "gain": 0.0}, method=method)
    assert found.success and found.x["gain"].dtype == float
    assert_allclose(found.x["z"], z.value, atol=1e-4)
    assert_allclose(found.x["gain"], gain.value[0], atol=1e-4)


def test_derivatives_of_a_solve_follow_the_conventions_of_jax():
    def solve(A, b, tau):
        solution = osop.solve(fn.least_squares(A, b), fn.l1(tau), 0 * c, method=PLAIN, tol=1e-12)
        return solution.x, solution.value

    check_both_modes(solve, A, b, 2.0)
