"""What each choice in OS-FBS, and each part of os_lbfgs, is worth on the small regressions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import optax
from matplotlib.figure import Figure

from experiments.bench.harness import Row, markdown_table, report
from experiments.datasets import Dataset
from experiments.paper import regression_study as common
from experiments.paper.regression_runs import Problem
from experiments.paper.regression_study import OURS, RATES, Study, Variant
from osop_jax import methods, scaling
from osop_jax.composite.scaled_lbfgs import OSLBFGS

_MEASURE = "residual"
_SHAPE = (1024, 64)  # Each variant is tuned, so only sets that fit in this are used.


def _shaped(shape: scaling.Preconditioner) -> Variant:
    def make(gamma: Any, rate: Any) -> methods.CompositeMethod:
        return methods.os_fbs(preconditioner=shape, gamma=gamma, learning_rate=rate, restart=0)

    return Variant(make, {"rate": (0.1, *RATES)})


def _optimised(optimizer: Callable[[Any], optax.GradientTransformation]) -> Variant:
    def make(gamma: Any, rate: Any) -> methods.CompositeMethod:
        # The hypergradient is proportional to 1/γ. Undoing that lets one rate suit every set.
        return methods.os_fbs(optax.chain(optax.scale(gamma), optimizer(rate)), gamma=gamma)

    return Variant(make, {"rate": (0.03, 0.1, *RATES[:-1])})


@methods.method
class _PastKinks(OSLBFGS):
    def confine(self, problem: Any, point: Any, target: Any) -> Any:
        return target


DIAGONAL = "diagonal P, AdaGrad (the paper's)"
OS_FBS = {
    DIAGONAL: _shaped(scaling.diagonal(0.1, 1e4)),
    "diagonal P, no bounds": _shaped(scaling.diagonal(-math.inf, math.inf)),
    "scalar P": _shaped(scaling.scalar(0.1, 1e4)),
    "dense P": _shaped(scaling.dense(1e4)),
    "SGD": _optimised(optax.sgd),
    "RMSProp": _optimised(optax.rmsprop),
    "Adam": _optimised(optax.adam),
    "PANOC": common.PANOC,
}
_ALL_FREE = partial(methods.os_lbfgs, free_set=False)
OS_LBFGS = {
    OURS: Variant(methods.os_lbfgs),
    "no learning": Variant(methods.os_lbfgs, {"learning_rate": (0,)}),
    "no stop at kinks": Variant(lambda gamma: _PastKinks(**vars(methods.os_lbfgs(gamma=gamma)))),
    "no free set, no stop": Variant(_ALL_FREE),
    "none of the three": Variant(_ALL_FREE, {"learning_rate": (0,)}),
    "10 L-BFGS pairs": Variant(partial(methods.os_lbfgs, memory=10)),
    "1 L-BFGS pair": Variant(partial(methods.os_lbfgs, memory=1)),
}
ORACLE = "diagonal P, the best rate for each set"

Results = dict[str, dict[tuple[str, str], list[Row]]]


def run(study: Study, sets: Sequence[Dataset], variants: dict[str, Variant]) -> Results:
    """Each variant is tuned on every fourth set, and then fixed."""
    results: Results = {name: {} for name in variants}
    for case in study.cases:
        problems = [Problem(data, *case) for data in sets]
        for name, variant in variants.items():
            settings = study.tune(problems[::4], name, variant)
            results[name][case] = [study.run(one, name, variant, settings) for one in problems]
    return results


def oracle(study: Study, sets: Sequence[Dataset]) -> Results:
    """OS-FBS with hindsight, which shows whether its place is down to the tuning."""

    def best(problem: Problem) -> Row:
        variant = OS_FBS[DIAGONAL]
        rows = (study.run(problem, DIAGONAL, variant, settings) for settings in variant.grid)
        return min(rows, key=lambda row: common.cost(row, _MEASURE))

    return {ORACLE: {case: [best(Problem(data, *case)) for data in sets] for case in study.cases}}


def table(study: Study, results: Results) -> str:
    lines = (
        [name, *(common.summary(rows, _MEASURE) for rows in cases.values())]
        for name, cases in results.items()
    )
    return markdown_table(["Variant", *map(common.title, study.cases)], lines)


def save_figure(study: Study, panels: dict[str, Results]) -> None:
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots(len(panels), height_ratios=[len(panel) for panel in panels.values()])
    for ax, (title, results) in zip(axes, panels.items(), strict=True):
        for case, marker in zip(study.cases, "os^D", strict=False):
            means = [common.mean(cases[case], _MEASURE) for cases in results.values()]
            ax.plot(means, list(results), marker, label=common.title(case), alpha=0.8)
        ax.set(title=title, xlabel="evaluations of T, geometric mean", xlim=(0, None))
        ax.invert_yaxis()
        ax.grid(alpha=0.25)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(study.path(".png"), dpi=110)


def main(argv: Sequence[str] | None = None) -> None:
    args = common.parse(__doc__, argv)
    sets = [data for data in common.load(args.data)[0] if np.less_equal(data.A.shape, _SHAPE).all()]
    if not sets:
        raise SystemExit(f"{args.data} holds none of the paper's small sets, such as heart.")
    study = Study("regression_ablations", args)
    panels = {
        "OS-FBS": run(study, sets, OS_FBS) | oracle(study, sets),
        "os_lbfgs": run(study, sets, OS_LBFGS),
    }
    save_figure(study, panels)
    report(
        study.path(".md"),
        "Evaluations of T to cut the residual by 1e-6: the geometric mean (and the failures, each "
        f"counted as {study.cap:,}).",
        f"{len(sets)} sets: {', '.join(data.name for data in sets)}.",
        *(table(study, results) for results in panels.values()),
    )


if __name__ == "__main__":
    main()
