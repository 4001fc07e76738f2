"""Layers on models in bad units, and in training."""

import numpy as np
import pytest

from experiments.planted import layers, sudoku
from tests.compiling import quick_jit

CASES = [
    ("polytope", "alone", np.float32),
    pytest.param("simplex", "alone", np.float32, marks=pytest.mark.full),
    pytest.param("vertex", "shared", np.float64, marks=pytest.mark.full),
    pytest.param("ball", "alone", np.float64, marks=pytest.mark.full),
    pytest.param("semidefinite", "own", np.float32, marks=pytest.mark.full),
]


@pytest.mark.parametrize(("name", "mode", "dtype"), CASES)
def test_every_point_and_gradient_is_that_of_the_closed_form(name, mode, dtype):
    found = layers.tally(layers.FAMILIES[name], mode, dtype, 200, jit=quick_jit)
    assert found == layers.Tally([], [], [], [], [])


@pytest.mark.full
def test_a_sudoku_layer_learns_with_the_gradient_that_scipy_finds():
    record = sudoku.train(20, np.float32, size=16, jit=quick_jit)
    assert record.loss[-1] < record.loss[0] / 2
    assert record.batch_error.max() < 1e-2 and record.member_error.max() < 1e-2
    assert not record.failed.any() and record.degenerate.mean() < 0.02
