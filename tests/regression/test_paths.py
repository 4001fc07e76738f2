"""A path's guesses, old Hessians and compressed loss change none of its answers."""

import types

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import expit

import osop_jax as osop
from osop_jax.regression import outputs
from osop_jax.regression.path import Predictor

RNG = np.random.default_rng(0)
A = RNG.normal(size=(80, 10)) + 2
A[:, 1] = A[:, 2] + A[:, 3]
A[:, 4] = 0
TRUTH = RNG.normal(size=10)
B = A @ TRUTH + RNG.normal(size=80)
WEIGHTS = np.arange(80) % 3.0
FALLING = np.geomspace(300, 0.3, 60)


def weighted_path(b, taus):
    return osop.lasso_path(A, b, taus, fit_intercept=True, sample_weight=WEIGHTS)


def assert_optimal(path, taus, slopes, slack=1e-5, matrix=A):
    gradient, taus = slopes @ matrix, taus[:, None]
    error = np.where(path.x == 0, abs(gradient) - taus, abs(gradient + taus * np.sign(path.x)))
    assert path.success.all()
    assert np.all(error <= slack * taus)


@pytest.mark.parametrize("taus", [FALLING, FALLING[::-1], RNG.choice(FALLING, 60)])
def test_a_tall_lasso_in_any_order(taus):
    path = weighted_path(B, taus)
    misfits = path.x @ A.T + path.intercept[:, None] - B
    assert_optimal(path, taus, WEIGHTS * misfits)
    values = misfits**2 @ WEIGHTS / 2 + taus * np.abs(path.x).sum(axis=1)
    np.testing.assert_allclose(path.value, values, rtol=1e-9)
    np.testing.assert_allclose(misfits @ WEIGHTS, 0, atol=1e-6)


def test_between_two_kinks_the_guess_is_the_solution():
    assert np.mean(weighted_path(B, FALLING).iterations == 0) > 0.5


@pytest.mark.parametrize(
    "run", [weighted_path, pytest.param(jax.jit(weighted_path), marks=pytest.mark.full)]
)
def test_a_fit_too_close_for_a_gram_matrix_is_made_on_the_data(run):
    b, taus = A @ TRUTH + 1e3, FALLING * 1e-4
    path = run(b, taus)
    misfits = path.x @ A.T + path.intercept[:, None] - b
    assert_optimal(path, taus, WEIGHTS * misfits, slack=1e-3)
    values = misfits**2 @ WEIGHTS / 2 + taus * np.abs(path.x).sum(axis=1)
    np.testing.assert_allclose(path.value, values, rtol=1e-7)


def test_a_bad_point_spoils_no_other():
    taus = FALLING.copy()
    taus[20] = np.nan
    with pytest.warns(osop.SolveWarning, match="1 of 60 points"):
        path = weighted_path(B, taus)
    assert path.status[20] == osop.Status.INVALID_DATA
    np.testing.assert_allclose(path.value[21:], weighted_path(B, FALLING).value[21:], rtol=1e-6)


def test_a_logistic_path():
    labels, taus = np.sign(B - np.median(B)), FALLING / 1000
    path = osop.logistic_path(A, labels, taus)
    assert_optimal(path, taus, -labels * expit(-labels * (path.x @ A.T)) / 80, slack=1e-4)


def classes(rows, columns, density=1.0, decades=0):
    rng = np.random.default_rng(rows)
    matrix = rng.normal(size=(rows, columns)) * (rng.uniform(size=(rows, columns)) < density)
    labels = np.sign(matrix[:, :5].sum(axis=1) + rng.normal(size=rows))
    matrix *= 10.0 ** rng.uniform(-decades, decades, columns)
    return matrix, labels, np.abs(labels @ matrix).max() / (2 * rows) * np.geomspace(1, 0.03, 70)


@pytest.mark.parametrize(
    ("shape", "dtype", "slack"),
    [
        ((30, 200), np.float64, 1e-4),
        pytest.param((30, 200), np.float32, 1e-2, marks=pytest.mark.full),
        pytest.param((300, 12, 1.0, 3), np.float64, 1e-3, marks=pytest.mark.full),
        pytest.param((600, 100, 0.1), np.float64, 1e-4, marks=pytest.mark.full),
    ],
)
def test_a_logistic_path_forms_fewer_hessians_than_it_takes_steps(shape, dtype, slack, monkeypatch):
    matrix, labels, taus = classes(*shape)
    formed, gram = [], outputs.gram

    def counted(*arguments):
        jax.debug.callback(lambda _: formed.append(1), arguments[1][0])
        return gram(*arguments)

    monkeypatch.setattr(outputs, "gram", counted)
    given = matrix.astype(dtype)
    given = given if given.all() else scipy.sparse.csr_array(given)
    path = osop.logistic_path(given, labels, taus, fit_intercept=True)
    margins = labels * (path.x @ matrix.T + path.intercept[:, None])
    assert_optimal(path, taus, -labels * expit(-margins) / labels.size, slack, matrix)
    steps = np.sum(path.evaluations - path.iterations - 1)
    assert 0 < len(formed) < 0.8 * steps


def test_a_point_of_a_path_starts_a_solve():
    matrix, labels, taus = classes(30, 200)
    point = jax.tree.map(lambda leaf: leaf[40], osop.logistic_path(matrix, labels, taus))
    again = osop.solve_logistic(matrix, labels, taus[40], init=point)
    assert again.iterations == 0
    assert jax.tree.structure(point.state[0]) == jax.tree.structure(again.state[0])


def guess_after(places, points, place, failed=None):
    predictor = Predictor.blank(4, 2, float)
    for own, x in zip(places, points, strict=True):
        solution = types.SimpleNamespace(x=np.array(x), intercept=x[0], success=own != failed)
        predictor = predictor.after(solution, own)
    return predictor.guess(place)


def test_the_guess_follows_a_cubic():
    places = [9.0, 5.5, 4.2, 3.0, 2.0]
    x, intercept = guess_after(places, [[1 + t**3, -1 - t] for t in places], 1.2)
    np.testing.assert_allclose(x, [1 + 1.2**3, -2.2])
    np.testing.assert_allclose(intercept, 1 + 1.2**3)


@pytest.mark.parametrize(
    ("place", "failed", "expected"),
    [
        pytest.param(5.0, None, [23, 4], id="a line after a kink"),
        pytest.param(7.0, None, [16, 2], id="too far"),
        pytest.param(3.5, None, [16, 2], id="backwards"),
        pytest.param(5.0, 3.0, [16, 2], id="after a failure"),
    ],
)
def test_the_guess_uses_only_points_that_can_tell(place, failed, expected):
    points = [[1.0, 0], [4.0, 0], [9.0, 0], [16.0, 2]]
    x, _ = guess_after([1.0, 2.0, 3.0, 4.0], points, place, failed)
    np.testing.assert_allclose(x, expected)
