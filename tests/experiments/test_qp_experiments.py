"""The generators against the paper's formulas, and the scripts' bookkeeping."""

import argparse

import numpy as np
import pytest
import scipy.linalg

import osop_jax as osop
from experiments import qp_generators as generators
from experiments.paper import qp_common, qp_maros, qp_table


def test_random_class():
    qp = generators.random_qp(200, 5, 0.05)
    assert qp.A.shape == (1000, 200) and qp.A.nnz == 10_000 and np.isneginf(qp.l).all()
    assert qp.A.data.std() == pytest.approx(1, abs=0.05)
    assert np.linalg.eigvalsh(qp.Q.toarray())[0] >= 0.01 - 1e-12
    assert qp.Q.diagonal().mean() == pytest.approx(200 * 0.05, rel=0.1)


def test_portfolio_class_lifts_the_factor_model():
    qp = generators.portfolio_qp(50, 0.2, 0.5).dense()
    F, risk = qp.A[:10, :50].T, np.diag(qp.Q)[:50] / 2
    w = np.random.default_rng(1).dirichlet(np.ones(50))
    x = np.r_[w, w @ F]
    assert np.count_nonzero(F) == 250 and 0 < risk.min() < risk.max() < np.sqrt(10)
    np.testing.assert_allclose([qp.l, qp.u], [qp.A @ x] * 2, atol=1e-12)
    assert x @ qp.Q @ x / 2 == pytest.approx(w @ (F @ F.T + np.diag(risk)) @ w)


def test_control_class_holds_stable_dynamics_and_the_riccati_cost():
    qp = generators.control_qp(10, 3, 0.5).dense()
    A, B, cost = -qp.A[10:20, :10], -qp.A[10:20, 40:45], qp.Q / 2
    assert np.abs(np.linalg.eigvals(A)).max() == pytest.approx(0.99)
    assert np.count_nonzero(cost[:10, :10]) == 7
    S = scipy.linalg.solve_discrete_are(A, B, cost[:10, :10], 0.1 * np.eye(5))
    np.testing.assert_allclose(cost[30:40, 30:40], S @ S.T)
    inputs, states = np.random.default_rng(1).standard_normal((3, 5)), [qp.l[:10]]
    for u in inputs:
        states.append(A @ states[-1] + B @ u)
    np.testing.assert_allclose(qp.A @ np.r_[*states, *inputs], qp.u, atol=1e-12)
    assert (np.abs(states[0]) <= qp.ub[:10] / 2).all()


def test_the_full_grids_have_the_papers_81_instances():
    assert len({instance.name for instance in qp_common.instances(full=True)}) == 81


def test_counts_are_stored_and_a_failure_counts_as_the_limit(tmp_path, monkeypatch):
    args = argparse.Namespace(output=tmp_path, fresh=False, max_solves=1000)
    instance = qp_common.Instance("portfolio", qp_common.QUICK["portfolio"])
    runs = qp_common.Runs("quick", args)
    row, (solves, residuals) = runs.counts(instance, "AADMM"), runs.curve(instance, "AADMM")
    assert residuals[solves < row["1e-6"]].min() > 1e-6 and row["1e-6"] < row["1e-8"] <= solves[-1]
    monkeypatch.delattr(osop, "solve_qp")
    assert qp_common.Runs("quick", args).counts(instance, "AADMM") == row
    failed = row | {"1e-6": None}
    assert qp_common.sgm10([failed], "1e-6") == pytest.approx(1000)
    table = qp_table.table({instance: {"AADMM": failed, "OS-AADMM": row | {"1e-6": 250}}})
    assert "| portfolio | OS-AADMM | 1/1 | 250 | 0.25 |" in table and "| 0/1 |" in table


def test_absent_files_and_a_spent_budget_are_reported(tmp_path, capsys):
    qp_maros.main(["--data", str(tmp_path / "none"), "--output", str(tmp_path)])
    qp_table.main(["--full", "--minutes", "0", "--output", str(tmp_path)])
    messages = capsys.readouterr().err
    assert "Skipping CONT-050" in messages and "Raise --minutes" in messages
