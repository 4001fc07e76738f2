"""A few planted regressions of each family. `experiments.planted.regressions` runs thousands."""

import pytest

from experiments.planted.regressions import MODES, survey
from tests.compiling import quick_jit

full = pytest.mark.full


@pytest.mark.parametrize(
    ("name", "dtype", "mode"),
    [
        ("lasso", "float32", MODES[0]),
        pytest.param("logistic", "float32", MODES[2], marks=full),
        pytest.param("group-poisson", "float32", MODES[1], marks=full),
        pytest.param("multinomial", "float64", MODES[0], marks=full),
        pytest.param("multi-task", "float64", MODES[2], marks=full),
        pytest.param("scad", "float32", MODES[0], marks=full),
    ],
)
def test_no_verdict_is_false_and_no_gradient_is_wrong(name, dtype, mode):
    tally = survey(name, 10 if name == "lasso" else 3, dtype, mode, jit=quick_jit)
    assert not (tally.false | tally.wrong | tally.undecided | tally.nan).any()
