import math
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments.bench import __main__ as bench
from experiments.bench import harness


def test_the_quick_form_samples_each_line_on_the_given_device(tmp_path):
    folders = [word for name in ("libsvm", "maros", "cones") for word in (f"--{name}", tmp_path)]
    options = bench.parser().parse_args([*map(str, folders), "--quick", "--device", "cuda"])
    suites = bench.suites(options)
    assert sorted(suite[0] for suite in suites) == sorted(bench.QUICK)
    assert all(suite[-2:] == ["--device", "cuda"] for suite in suites)


def test_a_device_that_is_not_there_is_refused(tmp_path):
    arguments = ["--device", "abacus", "--output", str(tmp_path)]
    command = [sys.executable, "-m", "experiments.bench.qp_batch", *arguments]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=harness.RESULTS.parent)
    assert ended.returncode and "JAX has no device 'abacus'" in ended.stderr


def test_a_block_is_cut_off():
    with harness.cut_off(0.01):
        time.sleep(60)
        pytest.fail("The block went on.")


def test_a_store_resumes_after_an_interrupted_write(tmp_path, capsys):
    store = harness.Store("suite", folder=tmp_path)
    row = store.run(lambda: {"seconds": jnp.asarray(0.5), "ok": np.True_}, problem="a", tau=0.1)
    assert row == {"problem": "a", "tau": 0.1, "seconds": 0.5, "ok": True}
    assert "problem=a" in capsys.readouterr().err
    with store.path.open("a") as file:
        file.write('{"problem": "b", "ta')

    resumed = harness.Store("suite", folder=tmp_path)
    assert resumed.run(lambda: pytest.fail("measured twice"), problem="a", tau=0.1) == row
    resumed.run(lambda: {"seconds": None}, problem="b", tau=0.1)
    assert len(harness.Store("suite", folder=tmp_path).select(tau=0.1)) == 2
    assert harness.Store("suite", folder=tmp_path, fresh=True).rows == []


def test_timing_tells_the_first_call_from_the_best_warm_one(monkeypatch):
    clock, costs = [0.0], iter([5.0, 0.75, 0.5, 1.0, 0.125])

    def call():
        clock[0] += next(costs)
        return "answer"

    monkeypatch.setattr(harness.time, "perf_counter", lambda: clock[0])
    timing = harness.timed(call, repeats=5, budget=2.0)
    assert (*timing, timing.compile) == (5.0, 0.5, "answer", 4.5)


def test_the_loosest_passing_tolerance_is_found():
    def search(**options):
        return harness.loosest_tolerance(lambda tol: 30 * tol, lambda e: e < 1e-4, **options)

    assert search() == pytest.approx(1e-6)
    assert search(tolerances=[1e-2, 1e-3]) is None
    assert search(give_up_after=0) is None


def test_means():
    assert harness.geometric_mean([2, 8]) == pytest.approx(4)
    shifted = harness.shifted_geometric_mean([0, None, math.nan, 99], shift=1, failure=15)
    assert shifted == pytest.approx(7)


def test_reports(tmp_path):
    table = harness.markdown_table(["set", "s"], [["a", 0.012345], ["b", None], ["c", 1234.5]])
    assert table.splitlines()[2:] == ["| a | 0.0123 |", "| b | – |", "| c | 1,234 |"]
    harness.save_profile({"a": [1, 2], "b": [2, None]}, tmp_path / "p.png", title="Suite")
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    assert f"jax {jax.__version__}" in harness.environment("pytest")
