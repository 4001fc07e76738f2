"""The GPU benchmark loses no case to another's failure, and its counts and checks can fail."""

import os
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import osop_jax as osop
from experiments.gpu import checks, runner
from experiments.gpu.waits import tally


def _crashes(quiet):
    yield {"found": 1}
    os._exit(3)


def _raises(quiet):
    raise MemoryError("too large")


def _hangs(quiet):
    time.sleep(600)


def _ends(quiet):
    with quiet():
        yield {"found": 2}


@pytest.mark.full
def test_a_failing_case_loses_no_other(tmp_path):
    cases = {"a": _crashes, "b": _raises, "c": _ends}
    rows = runner.run_all(cases, tmp_path, jobs=2, seconds=600)
    assert [(row["case"], row.get("found") or row["verdict"]) for row in rows] == [
        ("a", 1),
        ("a", "crashed with code 3"),
        ("b", "MemoryError: too large"),
        ("c", 2),
    ]


def test_what_is_left_at_the_deadline_is_cut_off(tmp_path):
    rows = runner.run_all({"a": _hangs, "b": _ends}, tmp_path, jobs=1, seconds=0.5)
    assert [row["verdict"] for row in rows] == ["cut off", "not reached"]


def test_a_loop_of_fixed_length_costs_no_wait():
    def halve(x):
        def block(x):
            return lax.fori_loop(0, 4, lambda _, x: x / 2, x)

        return lax.cond(x > 0, lambda: lax.while_loop(lambda x: x > 1, block, x), lambda: x)

    result, counts = tally(halve, 4096.0)
    assert (result, counts.waits) == (1, 1 + 4)  # The branch, and the tests round three trips.
    results, counts = tally(jax.vmap(halve), np.array([16.0, 256.0]))
    assert (results.tolist(), counts.waits) == ([1, 1], 3)


def test_calls_to_the_host_are_counted():
    def thrice(x):
        return lax.fori_loop(0, 3, lambda _, x: jax.pure_callback(np.negative, x, x), x)

    assert tally(thrice, jnp.float32(1))[1].host_calls == 3


@pytest.mark.full
def test_a_check_sees_a_wrong_slope():
    def detached(t, **options):
        return osop.solve_lasso(np.eye(2), np.array([3.0, 4.0]), lax.stop_gradient(t), **options)

    assert {row["verdict"] for row in checks.check(detached)} == {"WRONG"}
