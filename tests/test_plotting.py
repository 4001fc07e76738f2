import dataclasses

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import osop_jax as osop
from osop_jax import plotting

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(12, 5)), RNG.normal(size=12)


@pytest.fixture(autouse=True)
def _close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def solution():
    f, g = osop.functions.least_squares(A, B), osop.functions.l1(0.5)
    return osop.solve(f, g, np.zeros(5), method="os_fbs", history="full", max_iter=500)


def test_convergence_ends_at_the_result(solution):
    ax = plotting.convergence({"one": solution, "two": solution})
    assert [text.get_text() for text in ax.get_legend().texts] == ["one", "two"]
    assert tuple(ax.lines[0].get_xydata()[-1]) == (solution.evaluations, solution.residual)
    assert ax.get_yscale() == "log"
    ax = plotting.convergence(solution, x="iterations", y="value", optimum=1.0)
    assert tuple(ax.lines[0].get_xydata()[-1]) == (solution.iterations, solution.value - 1)


def test_each_member_of_a_batch_is_a_line(solution):
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 3), solution)
    assert [line.get_label() for line in plotting.convergence(batch).lines] == ["[0]", "[1]", "[2]"]
    with pytest.raises(ValueError, match="one solve"):
        plotting.preconditioner(batch)


def test_the_preconditioner_has_a_line_for_each_entry_and_the_median(solution):
    final = solution.history.trimmed().preconditioner[-1]
    ends = [line.get_ydata()[-1] for line in plotting.preconditioner(solution).lines]
    np.testing.assert_allclose(ends, [*np.sort(final), np.median(final)])


def test_a_path_shows_the_features_that_enter():
    ax = plotting.regularization_path([1, 0.1], [[0, 0, 1], [-3, 0, 2]], names=["a", "b", "c"])
    drawn = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {"a": [[0.1, -3], [1, 0]], "c": [[0.1, 2], [1, 1]]}
    assert ax.xaxis_inverted()


def test_a_profile_counts_failures_against_a_solver():
    ax = plotting.performance_profile({"a": [1, 4, None, np.inf], "b": [2, 1, 5, np.nan]})
    a, b = (line.get_xydata() for line in ax.lines)
    assert a[:-1].tolist() == [[1, 0.25], [4, 0.5]] and b[:-1].tolist() == [[1, 0.5], [2, 0.75]]
    assert (a[-1, 1], b[-1, 1]) == (0.5, 0.75)


def test_mistakes_say_what_to_do(solution):
    with pytest.raises(ValueError, match="history=True"):
        plotting.convergence(dataclasses.replace(solution, history=None))
    with pytest.raises(ValueError, match="`y` must be one of"):
        plotting.convergence(solution, y="gap")
    with pytest.raises(ValueError, match="a row of coefficients for each"):
        plotting.regularization_path([1, 2, 3], np.ones((2, 3)))
    with pytest.raises(ValueError, match="same problems"):
        plotting.performance_profile({"a": [1, 2], "b": [1]})
    with pytest.raises(ValueError, match="positive"):
        plotting.performance_profile({"a": [0, 2]})
