import dataclasses
import gzip
import json
import subprocess
import sys
import time
from importlib import metadata

import numpy as np
import pytest

import osop_jax as osop
from osop_jax import io
from osop_jax.cli import main
from osop_jax.cli import solve as command
from osop_jax.interop.host import solve_in_float64
from tests.io.samples import CBF, QPS, SDPA, mat_bytes

pytestmark = pytest.mark.usefixtures("float32")

INFEASIBLE = QPS.replace(" FR bnd       y", " LO bnd       y 3")
MAXIMUM = (
    QPS.replace("ROWS", "OBJSENSE MAX\nROWS")
    .replace("-6.0", "+6.0")
    .replace("-4.0", "+4.0")
    .replace("  2.0", " -2.0")
    .replace("  4.0", " -4.0")
)


@pytest.fixture
def solve(tmp_path, capsys, monkeypatch):
    """Run `osop solve --json` on some content: the exit code, the object and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(content, *options):
        (tmp_path / "in").write_bytes(content.encode() if isinstance(content, str) else content)
        code = main(["solve", "in", "--json", *options])
        out, err = capsys.readouterr()
        return code, json.loads(out, parse_constant=pytest.fail), err

    return run


@pytest.mark.full
@pytest.mark.parametrize(
    ("content", "value"),
    [(QPS, -8), (gzip.compress(QPS.encode("utf-8-sig")), -8), (mat_bytes(), -8), (MAXIMUM, 11)],
    ids=["qps", "packed", "mat", "maximum"],
)
def test_the_value_has_the_constant_and_the_sense_of_the_file(solve, content, value):
    code, summary, _ = solve(content, "--tol", "1e-11")
    assert (code, summary["status"]) == (0, "SOLVED")
    assert summary["value"] == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize(
    ("content", "value"),
    [(CBF, 11), pytest.param(gzip.compress(SDPA.encode()), 12, marks=pytest.mark.full)],
    ids=["cbf", "sdpa"],
)
def test_a_conic_file_is_solved(solve, content, value):
    code, summary, _ = solve(content, "-o", "out.npz")
    assert (code, summary["status"], summary["problem"]) == (0, "SOLVED", "conic")
    assert summary["value"] == pytest.approx(value, rel=1e-5)
    problem = io.read("in")
    with np.load("out.npz") as found:
        np.testing.assert_allclose(problem.A @ found["x"] + found["s"], problem.b, atol=1e-4)
        np.testing.assert_allclose(found["y"] @ problem.A, -problem.q, atol=1e-4)
    assert "holds a conic program" in solve(content, "--tau", "1")[2]


def test_a_conic_file_with_no_optimum_has_a_certificate(solve):
    code, summary, _ = solve(CBF.replace("BCOORD\n1\n0 -1", "BCOORD\n1\n0 1"), "-o", "out.npz")
    assert (code, summary["status"], summary["value"]) == (1, "PRIMAL_INFEASIBLE", None)
    with np.load("out.npz") as found:
        assert found["certificate_y"] @ io.read("in").b < 0
    code, summary, _ = solve(
        CBF.replace("OBJACOORD\n1\n0 -1", "OBJACOORD\n1\n0 1"), "-o", "out.npz"
    )
    assert (code, summary["status"]) == (1, "DUAL_INFEASIBLE")
    with np.load("out.npz") as found:
        assert found["certificate_x"] @ io.read("in").q < 0


def test_the_solution_and_the_plot_are_written(solve, tmp_path):
    solve(QPS, "--output", "x.json", "--plot", "plot.PNG")
    written = json.loads((tmp_path / "x.json").read_text())
    assert written["x"] + written["y"] == pytest.approx([2, 0.5, 2], abs=1e-5)
    assert written["column_names"] == ["x", "y"]
    assert (tmp_path / "plot.PNG").read_bytes().startswith(b"\x89PNG")


def test_a_relaxation_is_solved_from_text_in_another_encoding(solve):
    binary = QPS.replace(" UP bnd", " BV bnd").encode("utf-16")
    code, summary, _ = solve(binary, "--relax", "--encoding", "utf-16")
    assert code == 0 and summary["value"] == pytest.approx(-5.5, abs=1e-4)  # At (1, 1).


def certifies_infeasibility(problem, y, y_bounds):
    ray = np.concatenate([y, y_bounds])
    lower, upper = np.r_[problem.l, problem.lb], np.r_[problem.u, problem.ub]
    support = upper[ray > 0] @ ray[ray > 0] + lower[ray < 0] @ ray[ray < 0]
    return support < 0 and np.abs(y @ problem.A + y_bounds).max() <= 1e-5 * -support


def test_an_infeasible_problem_has_a_certificate_and_no_value(solve):
    code, summary, _ = solve(INFEASIBLE, "-o", "proof.npz")
    assert (code, summary["status"], summary["value"]) == (1, "PRIMAL_INFEASIBLE", None)
    with np.load("proof.npz") as proof:
        ray = proof["certificate_y"], proof["certificate_y_bounds"]
    assert certifies_infeasibility(io.read("in"), *ray)


@pytest.mark.full
@pytest.mark.parametrize(
    ("content", "options", "code", "status"),
    [
        (QPS, ["--max-iter", "0"], 1, "MAX_ITERATIONS"),
        (QPS, ["--time-limit", "0", "--tol", "0"], 1, "TIME_LIMIT"),
        (QPS.replace("  4.0", " -4.0"), [], 1, "NON_CONVEX"),
        ("ROWS\n N c\nCOLUMNS\n x c -1\nENDATA", [], 1, "DUAL_INFEASIBLE"),
        (QPS.replace(" FR bnd       y", " LO bnd x 11"), [], 2, "INVALID_DATA"),
    ],
    ids=range(5),
)
def test_each_status_gives_valid_json_and_its_exit_code(solve, content, options, code, status):
    found, summary, _ = solve(content, *options)
    assert (found, summary["status"]) == (code, status)
    assert (summary["value"] is not None) == (status in ("MAX_ITERATIONS", "TIME_LIMIT"))


def test_lasso_with_unused_features(solve):
    code, summary, _ = solve("3 1:2\n-1 4:1\n", "--loss", "lasso", "--tau", "0.5", "-o", "x.npz")
    assert (code, summary["nonzeros"]) == (0, 2)
    with np.load("x.npz") as written:
        np.testing.assert_allclose(written["x"], [1.375, 0, 0, -0.5], atol=1e-5)


def test_two_labels_mean_logistic_loss(solve):
    _, summary, _ = solve(
        f"4 {io.MAX_INDEX}:1\n" * 3 + f"2 {io.MAX_INDEX}:1\n", "--tau-ratio", ".5"
    )
    x = np.log(5 / 3)
    assert (summary["problem"], summary["tau"]) == ("logistic", 0.125)
    assert summary["value"] == pytest.approx(np.log(8 / 5) + x / 4 + x / 8)


@pytest.mark.full
@pytest.mark.parametrize("loss", ["lasso", "logistic"])
def test_a_ratio_of_one_is_where_the_first_feature_enters(solve, loss):
    def nonzeros(ratio):
        data = "1 1:2 2:1\n1 1:3\n0 1:1 2:2\n1 1:2 2:1\n"
        return solve(data, "--loss", loss, "--fit-intercept", "--tau-ratio", ratio)[1]["nonzeros"]

    assert nonzeros("1.01") == 0 < nonzeros("0.95")


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (QPS[:-7], [], "line 15: the file ends before ENDATA"),
        (QPS, ["--max-bytes", "10"], "limit of 10 bytes"),
        (QPS, ["--encoding", "klingon"], "klingon"),
        (QPS.replace(" FR bnd", " BV bnd"), [], "--relax"),
        (QPS, ["--tol", "-1"], "--tol: expected a number"),
        (QPS, ["--max-iter", "1.5"], "whole number"),
        (QPS, ["--method", "simplex"], "simplex"),
        (QPS, ["--method", "fista"], "fista"),
        (QPS, ["--tau", "0"], "--tau is for LIBSVM data"),
        (QPS, ["--frobnicate"], "unrecognized"),
        (QPS, ["-o", "in"], "would overwrite"),
        (QPS, ["-o", "absent/x.json"], "--output needs a file"),
        (QPS, ["--plot", "plot.txt"], ".png"),
        ("1 1:1\n2 1:1\n3 1:1\n", ["--loss", "logistic"], "two label values"),
        ("1 1:1\n2 1:1\n", ["--method", "admm"], "admm"),
    ],
    ids=range(15),
)
def test_a_mistake_gets_a_message_and_exit_code_2(solve, content, options, cause):
    code, summary, err = solve(content, *options)
    assert (code, summary["status"], summary["value"]) == (2, "INVALID_DATA", None)
    assert cause in summary["message"] and cause in err


def test_a_missing_file_is_named(tmp_path, capsys):
    assert main(["solve", str(tmp_path / "absent.mps")]) == 2
    out, err = capsys.readouterr()
    assert not out and "absent.mps: No such file" in err


@pytest.mark.full
def test_progress_shows_the_solver_s_latest_line_on_standard_error(solve, monkeypatch, capsys):
    monkeypatch.setattr(command, "_FIRST_WAIT", 1e-4)
    assert solve(QPS, "--quiet")[2] == ""
    with command.showing_progress(quiet=False):
        # With a limit on its time, a solve pauses after its first iteration.
        solve_in_float64(osop.solve_qp, **io.read("in").arguments, tol=0, max_iter=2, time_limit=60)
        deadline = time.monotonic() + 60
        while "iteration 1, residual" not in (seen := capsys.readouterr()).err:
            assert not seen.out and time.monotonic() < deadline
            time.sleep(0.01)


def test_the_module_runs_as_a_program(tmp_path):
    (path := tmp_path / "b.qps").write_text(QPS, encoding="utf-8")
    words = [sys.executable, "-m", "osop_jax", "solve", path, "--tol", "1e-12"]
    lines = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()
    assert [line.split() for line in lines[:2]] == [["status", "SOLVED"], ["value", "-8"]]


@pytest.mark.parametrize(("name", "optimum"), [("QAFIRO", -1.5907818), ("HS21", -99.96)])
def test_a_public_file_solves_to_its_published_optimum(solve, shared_data, name, optimum):
    _, summary, _ = solve((shared_data / "qps" / f"{name}.QPS").read_bytes())
    assert summary["value"] == pytest.approx(optimum, rel=1e-5)


def test_a_checkout_that_is_not_installed_solves_and_heeds_a_commented_sense(solve, monkeypatch):
    def absent(name):
        raise metadata.PackageNotFoundError(name)

    monkeypatch.setattr(metadata, "version", absent)
    code, summary, _ = solve("*SENSE:Maximize\n" + MAXIMUM.replace("OBJSENSE MAX\n", ""))
    assert code == 0 and summary["value"] == pytest.approx(11, abs=1e-4)


@pytest.mark.parametrize(("residual", "loosen"), [(1e-3, True), (1e-9, False)])
def test_a_stall_gets_no_advice_that_its_residual_belies(solve, monkeypatch, residual, loosen):
    def stalling(*arguments, **options):
        solution = solve_in_float64(*arguments, **options)
        return dataclasses.replace(solution, status=int(osop.Status.STALLED), residual=residual)

    monkeypatch.setattr("osop_jax.cli.solve.solve_in_float64", stalling)
    message = solve(QPS)[1]["message"]
    assert ("loosen --tol" in message.lower()) == loosen
    assert "float64" not in message and " tol" not in message
