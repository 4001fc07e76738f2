"""Where one default method gives up, the other goes on from its point."""

import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import osop_jax as osop
from experiments import program_generators as generators
from osop_jax import Status
from osop_jax.api import defaults, hand_over
from osop_jax.api.programs import quadratic_data
from tests.programs.test_pdhg import FLOW, least_cost
from tests.programs.test_pdhg_default import NOTHING, factors, limit_factors

PDHG, NEWTON = "os_pdhg", "os_newton_admm"
SOLVED, STALLED, SPENT = Status.SOLVED, Status.STALLED, Status.MAX_ITERATIONS


def play(statuses, residual=1e-3, **given):
    """The result and the calls, if each attempt makes 10 iterations and ends as it is told to."""
    calls = []

    def attempt(method, init, max_iter, time_limit):
        is_fresh = not calls or (getattr(method, "_factory", method), max_iter) == (NEWTON, None)
        assert init is None if is_fresh else init.x == len(calls)
        calls.append((getattr(method, "_factory", method), max_iter))
        status = np.int32(statuses[len(calls) - 1])
        return osop.Solution(len(calls), 0.0, status, 10, 20, residual, None, None, 0)

    request = hand_over.Request(None, "auto", None, None, None, False)._replace(**given)
    Q, _, A = quadratic_data(None, FLOW["q"], FLOW["A"], np.dtype(float))
    return hand_over.solve(attempt, request, "qp", Q, A), calls


@pytest.mark.parametrize("status", [SOLVED, Status.TIME_LIMIT, Status.PRIMAL_INFEASIBLE])
def test_a_verdict_or_the_clock_ends_the_solve(status):
    assert play([status])[1] == [(NEWTON, None)]


def test_the_users_choices_are_kept():
    assert play([STALLED], method="admm")[1] == [("admm", None)]
    assert play([STALLED], linear_solver="sparse")[1] == [(None, None)]
    assert play([SPENT], max_iter=10)[1] == [(NEWTON, 10)]
    assert play([STALLED, SOLVED], max_iter=25)[1] == [(NEWTON, 25), (PDHG, 15)]


def test_a_spare_turn_counts_only_with_a_verdict():
    found, calls = play([STALLED, SOLVED])
    assert calls == [(NEWTON, None), (PDHG, 20_000)]
    assert (found.x, found.status, found.iterations, found.evaluations) == (2, SOLVED, 20, 40)
    found, _ = play([STALLED, SPENT])
    assert (found.x, found.status) == (1, STALLED)
    assert len(play([STALLED], residual=1e-16)[1]) == 1


def test_pdhg_starts_where_a_factor_is_slow_and_goes_on_where_it_is_too_dear(monkeypatch):
    limit_factors(monkeypatch, quick=NOTHING)
    turns = [(PDHG, 50_000), (NEWTON, 20), (NEWTON, None), (PDHG, 20_000)]
    assert play([SPENT, SPENT, STALLED, SOLVED])[1] == turns
    assert play([SOLVED], max_iter=100)[1] == [(NEWTON, 100)]
    limit_factors(monkeypatch, linear=NOTHING)
    assert play([SPENT, STALLED])[1] == [(PDHG, 50_000), (PDHG, None)]


def test_a_compiled_program_holds_the_surer_method():
    program = generators.flow(15_000)
    assert not factors(osop.solve_qp, **program)
    assert factors(jax.jit(lambda q: osop.solve_qp(**program | {"q": q})), program["q"])


@pytest.mark.full
@pytest.mark.parametrize("first", [PDHG, NEWTON])
def test_the_second_method_finishes_and_nothing_warns(first, monkeypatch, capsys):
    if first == PDHG:
        limit_factors(monkeypatch, quick=NOTHING)
        monkeypatch.setattr(hand_over, "_FIRST_TURN", 50)
    else:
        monkeypatch.setattr(type(defaults.defaults_for("qp").method), "default_max_iter", 2)
    with warnings.catch_warnings(action="error", category=osop.SolveWarning):
        solution = osop.solve_qp(**FLOW, verbose=True)
    assert_allclose(solution.value, least_cost(FLOW), rtol=1e-6)
    printed = capsys.readouterr().out
    second = NEWTON if first == PDHG else PDHG
    assert printed.index("MAX_ITER") < printed.index(f"{second} goes on") < printed.index("SOLVED")
