import json

import numpy as np
import pytest
from scipy import sparse, special

from experiments import datasets
from experiments.paper import regression_methods, regression_study, regression_superlinear
from experiments.paper.regression_runs import Problem
from osop_jax import methods

pytestmark = pytest.mark.full

RNG = np.random.default_rng(0)
DATA = datasets.Dataset(
    "toy", sparse.csr_array(RNG.normal(size=(30, 5)) + 1), RNG.choice([-1.0, 1.0], 30), 2
)


@pytest.mark.parametrize("loss", datasets.LOSSES)
def test_the_counts_are_those_of_proximal_gradient_in_numpy(loss):
    problem = Problem(DATA, loss, "rows")
    optimum = problem.optimum()
    A, y, tau = problem.data.A.toarray(), DATA.y, problem.tau
    gamma = 0.9 / np.linalg.norm(A, 2) ** 2 * (1 if loss == "lasso" else 4 * 30)
    x, residuals, values = np.zeros(5), [], []
    for _ in range(3000):
        slopes = A @ x - y if loss == "lasso" else -y * special.expit(-y * (A @ x)) / 30
        v = x - gamma * slopes @ A
        x, before = np.sign(v) * np.maximum(np.abs(v) - gamma * tau, 0), x
        residuals.append(np.abs(x - before).max())
        values.append(problem.data.objective(loss, tau, x))

    assert optimum["value"] == pytest.approx(values[-1], rel=1e-12) and abs(optimum["gap"]) < 1e-9
    row = problem.measure(methods.fbs, {}, optimum["value"], 3000)
    assert row["residual"] == 1 + np.argmax(np.array(residuals) <= 1e-6 * residuals[0])
    assert row["objective"] == 1 + np.argmax(np.array(values) <= (1 + 1e-6) * values[-1])
    capped = problem.measure(methods.fbs, {}, optimum["value"], row["residual"] - 1)
    assert (capped["residual"], capped["objective"]) == (None, row["objective"])


def test_a_folder_is_reported_on_and_a_second_run_measures_nothing(tmp_path, monkeypatch):
    rows = zip(DATA.y, DATA.A.toarray(), strict=True)
    text = "".join(f"{y} 1:{a[0]} 2:{a[1]} 3:{a[2]}\n" for y, a in rows)
    for name in ("heart", "heart_scale", "sonar_scale", "other"):
        (tmp_path / name).write_text(text)
    few = {name: regression_methods.METHODS[name] for name in ("OS-FBS", regression_study.OURS)}
    monkeypatch.setattr(regression_methods, "METHODS", few)
    argv = ["--data", str(tmp_path), "--output", str(out := tmp_path / "out"), "--unit", "rows"]
    regression_methods.main(argv)

    stored = (out / "regression_methods_full.jsonl").read_text()
    assert {json.loads(line)["set"] for line in stored.splitlines()} == {"heart", "sonar_scale"}
    absent = (out / "regression_methods_full.md").read_text().split("\n\n")[1]
    assert len(absent.split(": ")[1].split(", ")) == 40 and "heart" not in absent
    assert len(list(out.glob("*.png"))) == 4
    regression_methods.main(argv)
    assert (out / "regression_methods_full.jsonl").read_text() == stored


def test_only_a_dense_preconditioner_keeps_speeding_up():
    def last_over_first(name):
        rows = [regression_superlinear.measure(name, seed) for seed in range(7)]
        lengths = regression_superlinear.stretches(rows)
        return np.median(lengths[:, -1] / lengths[:, 0])

    assert last_over_first("dense P, η = γ") < 0.75 < 0.9 < last_over_first("diagonal P, η = γ")
