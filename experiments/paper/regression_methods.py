"""The paper's five methods on Lasso and ℓ1-logistic regression, beside our default."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from experiments.bench.harness import Row, markdown_table, report
from experiments.datasets import Dataset
from experiments.paper import regression_study as common
from experiments.paper.regression_runs import Problem, is_small
from experiments.paper.regression_study import MEASURES, OURS, Settings, Study, Variant
from osop_jax import methods, plotting

METHODS = {
    "FBS": Variant(methods.fbs),
    "FISTA": Variant(methods.fista),
    "PANOC": common.PANOC,
    "Anderson": Variant(
        methods.anderson, {"shrink": (0, 0.25, 0.5), "regularization": (1e-10, 1e-4)}
    ),
    "OS-FBS": common.OS_FBS,
    "FISTA with restart": Variant(functools.partial(methods.fista, restart=True)),
    OURS: Variant(methods.os_lbfgs),
}
_TARGETS = {
    "residual": "to cut the residual by 1e-6",
    "objective": "to a relative objective gap of 1e-6",
}
_PANELS = 6

Case = tuple[str, str]
Results = dict[Case, dict[str, list[Row]]]


def tuning_sets(sets: Sequence[Dataset]) -> list[Dataset]:
    """Every fourth of the small sets that are tall. On the wide ones most runs reach the cap."""
    tall = [data for data in sets if is_small(data) and data.A.shape[0] > data.A.shape[1]]
    return tall[::4] or list(sets[:1])


def tune(study: Study, sets: Sequence[Dataset]) -> dict[Case, dict[str, Settings]]:
    tuned = {}
    for case in study.cases:
        problems = [Problem(data, *case) for data in sets]
        tuned[case] = {name: study.tune(problems, name, METHODS[name]) for name in METHODS}
    return tuned


def run(study: Study, sets: Sequence[Dataset], tuned: dict[Case, dict[str, Settings]]) -> Results:
    results: Results = {case: {name: [] for name in METHODS} for case in study.cases}
    for data in sorted(sets, key=lambda data: not is_small(data)):
        for case in study.cases:
            problem = Problem(data, *case)
            for name, rows in results[case].items():
                rows.append(study.run(problem, name, METHODS[name], tuned[case][name]))
        if not is_small(data):
            jax.clear_caches()
    return results


def table(results: Results, cell: Callable[[Case, str], object], names: Sequence[str]) -> str:
    """A row for each method, and a column for each loss and scaling."""
    header = ["Method", *map(common.title, results)]
    return markdown_table(header, ([name, *(cell(c, name) for c in results)] for name in names))


def wins(rows: Sequence[Row], rival: Sequence[Row], measure: str) -> int:
    """The sets that a method solves in fewer evaluations than its rival does."""
    return sum(
        own[measure] is not None and (other[measure] is None or own[measure] < other[measure])
        for own, other in zip(rows, rival, strict=True)
    )


def tables(results: Results, measure: str) -> list[str]:
    def evaluations(case: Case, name: str) -> str:
        return common.summary(results[case][name], measure)

    def lead(case: Case, name: str) -> int:
        return wins(results[case]["OS-FBS"], results[case][name], measure)

    return [
        f"Evaluations of T {_TARGETS[measure]}: the geometric mean (and the failures).",
        table(results, evaluations, list(METHODS)),
        "The sets on which OS-FBS needs fewer than each other method.",
        table(results, lead, [name for name in METHODS if name != "OS-FBS"]),
    ]


def _figure(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(max(4.2 * columns, 7), 3 * rows + 0.8), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _save(figure: Figure, title: str, path: Path) -> None:
    figure.suptitle(title)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


def save_profiles(results: Results, measure: str, path: Path) -> None:
    figure, axes = _figure(2, len(results) // 2)
    for ax, (case, runs) in zip(axes, results.items(), strict=True):
        costs = {name: [row[measure] for row in rows] for name, rows in runs.items()}
        plotting.performance_profile(costs, measure="evaluations", ax=ax).get_legend().remove()
        ax.set_title(common.title(case))
    _save(figure, f"Evaluations of T {_TARGETS[measure]}", path)


def save_convergence(runs: dict[str, list[Row]], title: str, path: Path) -> None:
    """Six sets, spread evenly over the list."""
    count = len(runs[OURS])
    shown = np.unique(np.linspace(0, count - 1, _PANELS).round().astype(int))
    figure, axes = _figure(2, 3)
    for ax, index in zip(axes, shown, strict=False):
        for name, rows in runs.items():
            evaluations, gaps = rows[index]["curve"]
            ax.loglog(evaluations, np.maximum(gaps, 1e-16), label=name)
        ax.set(title=runs[OURS][index]["set"], xlabel="evaluations of T", ylim=(1e-10, None))
        ax.set_ylabel("(F − F*) / F*")
        ax.grid(alpha=0.25)
    for ax in axes[len(shown) :]:
        ax.remove()
    _save(figure, title, path)


def main(argv: Sequence[str] | None = None) -> None:
    args = common.parse(__doc__, argv)
    (sets, absent), study = common.load(args.data), Study("regression_methods", args)
    tuned = tune(study, few := tuning_sets(sets))
    results = run(study, sets, tuned)
    for measure in MEASURES:
        save_profiles(results, measure, study.path(f"_profile_{measure}.png"))
    for case, runs in results.items():
        save_convergence(runs, common.title(case), study.path(f"_{case[0]}_{case[1]}.png"))
    gap = max(row["gap"] for row in study.store.select(method="optimum"))
    report(
        study.path(".md"),
        f"{len(sets)} sets: {', '.join(data.name for data in sets)}.",
        f"Absent, of the paper's 42: {', '.join(absent) or 'none'}.",
        f"A failure counts as {study.cap:,}. Each F* has a relative duality gap of {gap:.0e} or "
        f"less. Settings, tuned on {', '.join(data.name for data in few)}:",
        table(
            results,
            lambda case, name: common.spelled(tuned[case][name]),
            [name for name, variant in METHODS.items() if variant.choices],
        ),
        *(paragraph for measure in MEASURES for paragraph in tables(results, measure)),
    )


if __name__ == "__main__":
    main()
