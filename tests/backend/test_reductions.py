"""The searches that compare bits give what NumPy's plain ones do."""

import numpy as np
import pytest

from osop_jax.backend.cpu import reductions

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@DTYPES
@pytest.mark.parametrize("size", [1, 2, 64, 65, 504])
def test_the_largest_entry_is_found_at_any_scale(dtype, size):
    rng = np.random.default_rng(size)
    for scale in 1e-30, 1.0, 1e30:
        values = (scale * rng.normal(size=size)).astype(dtype)
        sizes = np.abs(values)
        assert reductions.largest(values) == sizes.max()
        assert sizes[reductions.place_of_largest(sizes)] >= 0.9999 * sizes.max()


@DTYPES
def test_the_largest_magnitude_keeps_a_nan(dtype):
    assert np.isnan(reductions.largest(np.array([np.inf, -np.nan, 1], dtype)))


def test_the_first_flag_and_the_top_scores():
    assert reductions.place_of_first(np.array([False, True, True])) == 1
    assert reductions.place_of_first(np.zeros(3, bool)) == 3
    scores = np.array([1.0, np.inf, -np.inf, 2.0])
    assert reductions.top_places(scores, 4).tolist() == [1, 3, 0, 2]
