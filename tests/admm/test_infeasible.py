"""`solve_admm` proves planted problems infeasible, and never their barely feasible twins."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import Status
from osop_jax import functions as fn

pytestmark = pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")

M, N = 8, 5
DTYPES = [np.float64, pytest.param(np.float32, marks=pytest.mark.full)]


@functools.partial(jax.jit, static_argnames="method")
def solve_inequalities(A, upper, target, method=None):
    """The nearest point to the target with `Ax ≤ upper`."""
    phi = fn.shifted(fn.squared_l2(), target)
    box = fn.box(-jnp.inf, upper)
    return osop.solve_admm(phi, box, A, method=method, max_iter=3000, working_dtype=A.dtype)


def inequalities(seed, slack, offset=0.0, decades=0.0):
    """Rows of which the first four cancel with positive weights, and leave `slack` between them."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((M, N))
    A[3] = -rng.uniform(0.5, 2, 3) @ A[:3]
    centre = offset * rng.standard_normal(N)
    upper = A @ centre + np.r_[np.full(4, slack), np.full(M - 4, 5.0)]
    rows, columns = (10 ** rng.uniform(-decades, decades, size) for size in (M, N))
    return rows[:, None] * A * columns, rows * upper, (centre + rng.standard_normal(N)) / columns


def assert_proof(solution, A, upper):
    """Farkas' lemma, checked from the data."""
    ray = np.asarray(solution.certificate.y, np.float64)
    assert solution.status == Status.PRIMAL_INFEASIBLE
    assert ray.max() == pytest.approx(1) and ray.min() >= 0 and ray @ upper < 0
    tol = 1e-5 if solution.x.dtype == np.float32 else 1e-11
    assert np.all(np.abs(ray @ A) <= tol * (ray @ np.abs(A)))


@pytest.mark.parametrize("dtype", DTYPES)
def test_inequalities_that_contradict_get_a_certificate(dtype):
    cases = [(-1, 0, 0), (-0.01, 0, 0), (-1e6, 0, 0), (-1, 1e3, 0), (-1, 0, 1)]
    for seed, case in enumerate(cases * 4):
        A, upper, target = (part.astype(dtype) for part in inequalities(seed, *case))
        assert_proof(solve_inequalities(A, upper, target), A, upper)


@pytest.mark.parametrize("dtype", DTYPES)
def test_feasible_inequalities_get_no_verdict(dtype):
    cases = [(0, 0, 0), (1e-9, 0, 0), (0, 1e4, 0), (1e-3, 1e8, 0), (0, 0, 4), (1, 1e3, 6)]
    for seed, case in enumerate(cases * 4):
        solution = solve_inequalities(*(part.astype(dtype) for part in inequalities(seed, *case)))
        assert solution.status <= Status.STALLED and not solution.certificate.y.any()


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_point_that_only_a_tiny_column_can_reach_is_not_ruled_out(dtype):
    for tiny in (1e-3, 1e-7, 1e-14, 1e-18):
        A, upper, target = inequalities(0, -1)
        A[:, 0] = -tiny
        solution = solve_inequalities(*(part.astype(dtype) for part in (A, upper, target)))
        assert solution.status <= Status.STALLED


@pytest.mark.full
@pytest.mark.parametrize("method", ["admm", "os_admm", "os_fast_admm", "rb_admm", "os_aadmm"])
def test_the_papers_methods_give_the_verdict(method):
    for seed in range(3):
        A, upper, target = inequalities(seed, -1)
        assert_proof(solve_inequalities(A, upper, target, method), A, upper)


# Each makes two sets that lie `gap` apart, as `phi`, `psi` and the shape of x.
SETS = {
    "simplex and box": lambda gap: (fn.simplex(), fn.box(0.25 + gap / 2, jnp.inf), (4,)),
    "half-space and ball": lambda gap: (
        fn.halfspace(jnp.array([0.6, -0.8], gap.dtype), -1 - gap),
        fn.l2_ball(),
        (2,),
    ),
    "affine set and orthant": lambda gap: (
        fn.affine(jnp.array([[1, 2, 2, 0], [1, 0, -1, 1]], gap.dtype), jnp.stack([-3 * gap, gap])),
        fn.nonnegative(),
        (4,),
    ),
    "cone and box of matrices": lambda gap: (
        fn.psd_cone(),
        fn.box(-jnp.inf, -gap * jnp.eye(2, dtype=gap.dtype)),
        (2, 2),
    ),
    "conjugate and a user's set": lambda gap: (
        fn.conjugate(fn.l1()),
        fn.proximable(lambda x: 0 * x.sum(), lambda v, _: jnp.maximum(v, 1 + gap)),
        (3,),
    ),
}


@pytest.mark.full
@pytest.mark.parametrize(
    ("name", "dtype"), [*zip(SETS, [np.float32, np.float64] * 3, strict=False)]
)
def test_sets_are_called_apart_just_when_they_are(name, dtype):
    def solve(gap):
        phi, psi, shape = SETS[name](gap)
        solution = osop.solve_admm(phi, psi, 1, -1, np.zeros(shape, dtype), max_iter=3000)
        assert solution.certificate.y.shape == shape
        return solution.status

    status = jax.jit(jax.vmap(solve))(np.array([1e3, 1, 0.01, 0, -1e-6, -1], dtype))
    assert (status == Status.PRIMAL_INFEASIBLE).tolist() == [True] * 3 + [False] * 3
