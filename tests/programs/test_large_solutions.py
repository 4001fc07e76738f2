"""A program whose solution is merely large gets no certificate, and one with a true ray does."""

import functools

import jax
import numpy as np
import pytest

import osop_jax as osop
from osop_jax import Status
from tests.compiling import quick_jit

ROOT = np.sqrt(2)
LINEAR = osop.Cones(nonnegative=3)
MATRIX = osop.Cones(nonnegative=1, psd=[2])
# That of the data, and that of the work.
PRECISIONS = [
    pytest.param((np.float32, None), id="float32"),
    pytest.param((np.float32, np.float32), id="work in float32", marks=pytest.mark.full),
    pytest.param((np.float64, None), id="float64", marks=pytest.mark.full),
]


@functools.cache
def compiled(cones, working):
    return quick_jit(
        lambda *data: osop.solve_conic(None, *data, cones, max_iter=5000, working_dtype=working)
    )


def solve(cones, dtypes, *data):
    given, working = dtypes
    with jax.enable_x64(given == np.float64):
        return jax.device_get(compiled(cones, working)(*(np.array(part, given) for part in data)))


def assert_right(solution, value, dtypes):
    """With a value of 1e8, these have multipliers of 1e16 beside 1, and may get no verdict."""
    if dtypes[1] == np.float32 or abs(value) > 1e7:
        assert solution.status <= Status.STALLED
        assert not solution.success or solution.value == pytest.approx(value, rel=1e-2)
    else:
        assert solution.success
        assert solution.value == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("dtypes", PRECISIONS)
@pytest.mark.parametrize(
    ("q", "A", "b", "value"),
    [
        ([0, 1], [[-1, 1], [1, -1.001], [0, 0]], [-1, 0, 1], 1000),
        ([0, -1], [[-1, 1], [1, -0.999], [0, 0]], [0, 1, 1], -1000),
    ],
    ids=["least y", "largest y"],
)
def test_two_rows_at_a_small_angle(q, A, b, value, dtypes):
    assert_right(solve(LINEAR, dtypes, q, A, b), value, dtypes)


@pytest.mark.parametrize("dtypes", PRECISIONS)
@pytest.mark.parametrize("bound", [1e-2, 1e-3, 1e-5, 1e-8])
def test_a_matrix_with_one_small_diagonal_entry(bound, dtypes):
    """The least `x` with `[[x, 1], [1, y]] ⪰ 0` and `y ≤ bound`."""
    A = [[0, 1], [-1, 0], [0, 0], [0, -1]]
    solution = solve(MATRIX, dtypes, [1, 0], A, [bound, 0, ROOT, 0])
    assert_right(solution, 1 / bound, dtypes)
    assert solution.success or (bound < 1e-2 and dtypes[1] == np.float32)


@pytest.mark.parametrize("dtypes", PRECISIONS)
@pytest.mark.parametrize("price", [1e-2, 1e-3, 1e-5, 1e-8])
def test_a_cost_that_falls_for_long_but_not_for_ever(price, dtypes):
    """The least `price·x − 2v` with `[[x, v], [v, 1]] ⪰ 0`."""
    A = [[0, 0], [-1, 0], [0, -ROOT], [0, 0]]
    assert_right(solve(MATRIX, dtypes, [price, -2], A, [1, 0, 0, 1]), -1 / price, dtypes)


@pytest.mark.parametrize("dtypes", PRECISIONS)
def test_rays_on_a_face_of_the_cone_are_still_proofs(dtypes):
    # `[[x, v + 1], [v + 1, 1]] ⪰ 0` allows any large `x`.
    A = [[0, 0], [-1, 0], [0, -ROOT], [0, 0]]
    assert solve(MATRIX, dtypes, [-1, 0.3], A, [1, 0, ROOT, 1]).status == Status.DUAL_INFEASIBLE
    # `[[x, 1], [1, y]] ⪰ 0` allows no `y ≤ −1`.
    A = [[0, 1], [-1, 0], [0, 0], [0, -1]]
    assert solve(MATRIX, dtypes, [1, 0], A, [-1, 0, ROOT, 0]).status == Status.PRIMAL_INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.full)])
def test_the_largest_logarithm_and_its_slope_at_any_bound(dtype):
    """The largest `t ≤ log x` with `x ≤ bound`."""
    cones = osop.Cones(nonnegative=1, exponential=1)
    q, A = np.array([-1, 0], dtype), np.array([[0, 1], [-1, 0], [0, 0], [0, -1]], dtype)

    def largest(b):
        solution = osop.solve_conic(None, q, A, b, cones, max_iter=5000)
        return solution.x[0], solution.success

    with_slope = quick_jit(jax.value_and_grad(largest, has_aux=True))
    for bound in (1e-8, 1e-4, 1e4, 1e8, 1e12):
        with jax.enable_x64(dtype == np.float64):
            (t, success), slopes = jax.device_get(with_slope(np.array([bound, 0, 1, 0], dtype)))
        assert success
        assert t == pytest.approx(np.log(bound), rel=1e-5)
        assert slopes[0] * bound == pytest.approx(1, rel=1e-4)
