"""The default factors what it can afford to, and gives the rest to `os_pdhg`."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import osop_jax as osop
from experiments import program_generators as generators
from experiments.bench import common, large_programs
from experiments.bench.harness import Store
from experiments.bench.large_checks import kkt_error
from osop_jax import cli
from osop_jax.api import defaults
from osop_jax.backend.platform import platform
from osop_jax.core import driver

SMALL = generators.flow(1000)
LARGE = generators.flow(200_000)  # 20,000 nodes and 100,000 arcs.
NOTHING = defaults.Operations(0, 0)


class Posed(Exception):
    """Ends a solve before it compiles."""


def factors(solve, *arguments, **options):
    def listen(problem, init, options):
        raise Posed(problem.linear_solver != "cg")

    with driver.listening(listen), pytest.raises(Posed) as caught:
        solve(*arguments, **options)
    return caught.value.args[0]


def limit_factors(monkeypatch, **limits):
    route = defaults.route()
    monkeypatch.setitem(
        defaults.ROUTES, platform(), route._replace(factor=route.factor._replace(**limits))
    )


@pytest.fixture
def no_factor_is_cheap(monkeypatch):
    limit_factors(monkeypatch, linear=NOTHING, curved=NOTHING)


def test_the_pattern_decides_unless_the_user_does(capsys):
    assert factors(osop.solve_qp, **SMALL, verbose=True)
    assert capsys.readouterr().out == ""
    assert not factors(osop.solve_qp, **LARGE, verbose=True)
    assert "os_pdhg" in capsys.readouterr().out
    assert factors(osop.solve_qp, **LARGE, linear_solver="sparse")
    assert factors(osop.solve_qp, **LARGE, method="os_newton_admm")
    assert not factors(jax.jit(lambda q: osop.solve_qp(**LARGE | {"q": q})), LARGE["q"])
    cones = osop.Cones(zero=LARGE["u"].size)
    assert not factors(osop.solve_conic, None, LARGE["q"], LARGE["A"], LARGE["u"], cones)
    # A chain of the same size has no fill.
    n = LARGE["q"].size
    chain = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    assert factors(osop.solve_qp, None, LARGE["q"], chain, u=0, lb=0)


def test_a_gpu_takes_it_sooner():
    program = generators.flow(20_000) | {"max_iter": 1000}  # So PDHG has no first try.
    assert factors(osop.solve_qp, **program)
    with osop.route_for("gpu"):
        assert not factors(osop.solve_qp, **program)


@pytest.mark.parametrize("folder", ["netlib", "maros_meszaros"])
def test_the_public_sets_keep_their_method(shared_data, folder):
    files = [file for file in (shared_data / folder).iterdir() if file.suffix != ".csv"]
    assert len(files) > 70
    assert [f.name for f in files if not factors(osop.solve_qp, **osop.io.read(f).arguments)] == []


@pytest.mark.full
@pytest.mark.optimised
def test_a_flow_with_heavy_fill_is_solved_in_jaxs_default_precision(float32):
    solution = osop.solve_qp(**LARGE)
    assert solution.success and solution.x.dtype == np.float32
    assert kkt_error(LARGE, np.asarray(solution.x, float), np.asarray(solution.y, float)) < 1e-6


@pytest.mark.full
def test_an_energy_model_with_a_solution_of_1e8_is_solved(shared_data):
    program = osop.io.read(shared_data / "energy" / "genx7.mps.gz", relax=True)
    solution = osop.solve_qp(**program.arguments)
    assert solution.success
    assert_allclose(solution.value, 443325.7042, rtol=1e-6)


@pytest.mark.full
def test_the_command_line_keeps_its_output_clean(shared_data, no_factor_is_cheap, capsys):
    """The command stores a smaller program densely, and factors it in any case."""
    assert cli.main(["solve", str(shared_data / "netlib" / "sctap1.mps.gz"), "--json"]) == 0
    printed = capsys.readouterr()
    assert_allclose(json.loads(printed.out)["value"], 1412.25, rtol=1e-6)
    assert "os_pdhg" in printed.err


@pytest.mark.full
def test_through_cvxpy_and_a_layer():
    cp = pytest.importorskip("cvxpy")
    from osop_jax.interop.cvxpy import OSOP, Layer

    x, target = cp.Variable(2), cp.Parameter(2, value=[3.0, -1.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= 0])
    problem.solve(solver=OSOP(method="os_pdhg"))
    assert_allclose(x.value, [3, 0], atol=1e-5)
    assert problem.solver_stats.num_iters % 50 == 0  # It stops at a check.
    layer = Layer(problem, parameters=[target], variables=[x], method="os_pdhg")
    assert_allclose(jax.grad(lambda t: layer(t)[0].sum())(target.value), [1, 0], atol=1e-5)


@pytest.mark.full
def test_the_benchmark_reports_counts_and_times(tmp_path, monkeypatch):
    pytest.importorskip("highspy")
    monkeypatch.setattr(common, "start", lambda name, _: Store(name, folder=tmp_path))
    arguments = "--generated 1000 --generators flow --peers hipdlp --multiple 1000 --parts"
    large_programs.main([*arguments.split(), "counts", "peers", "default"])
    counts, peers, times = Store("large_programs", folder=tmp_path).rows
    assert counts["os_pdhg"] < counts["pdhg"]
    assert [type(race["hipdlp"]) for race in peers["races"]] == [float, float]
    assert times["status"] == "SOLVED" and times["difference"] < 1e-6
