"""An eager solve returns to Python often enough to see Ctrl-C, on a clock that the test runs."""

import signal
import types

import numpy as np
import pytest

import osop_jax as osop
from osop_jax.core import slices as slicing


@pytest.fixture
def slices(monkeypatch):
    """Gives the iterations in each slice of a solve whose iterations seem to take so long."""
    slicing._pace_of.cache_clear()
    advance = slicing._advance

    def run(seconds, iterations, after_each=lambda lengths: None):
        lengths = []

        def counted(*arguments):
            carry, solution = advance(*arguments)
            lengths.append(int(solution.iterations) - sum(lengths))
            after_each(lengths)
            return carry, solution

        clock = types.SimpleNamespace(perf_counter=lambda: seconds * sum(lengths))
        monkeypatch.setattr(slicing, "_advance", counted)
        monkeypatch.setattr(slicing, "time", clock)
        f = osop.functions.least_squares(np.eye(2), np.ones(2))
        osop.solve(f, osop.functions.zero(), np.zeros(2), method="fbs", tol=0, max_iter=iterations)
        return lengths

    yield run
    slicing._pace_of.cache_clear()


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_slow_steps_are_taken_one_at_a_time(slices):
    assert slices(1.0, 5) == slices(1.0, 5) == [1] * 5


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_slices_fill_a_fifth_of_a_second(slices):
    assert slices(1 / 128, 100) == [1, 8, 25, 25, 25, 16]


@pytest.mark.filterwarnings("ignore::osop_jax.SolveWarning")
def test_a_quick_solve_is_one_call_once_its_pace_is_known(slices):
    assert slices(1e-6, 100) == [1, 8, 64, 27]
    assert slices(1e-6, 100) == [100]


def test_ctrl_c_stops_after_the_step_under_way(slices):
    finished = []

    def press_in_the_third(lengths):
        if len(lengths) == 3:
            signal.raise_signal(signal.SIGINT)
        finished.append(sum(lengths))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            slices(1.0, 100, press_in_the_third)
    finally:
        signal.signal(signal.SIGINT, before)
    assert finished == [1, 2, 3]
