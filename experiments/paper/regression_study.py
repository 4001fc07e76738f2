"""What the regression experiments share: the sets, tuning, stored runs and summaries."""

import argparse
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

import osop_jax as osop
from experiments import datasets
from experiments.bench import harness
from experiments.bench.harness import Row
from experiments.paper.regression_runs import MAX_CAP, Factory, Problem

PAPER_SETS = (
    *("duke", "leukemia", "colon-cancer", "madelon", "liver-disorders", "sonar", "heart"),
    *("ionosphere", "breast-cancer", "cod-rna", "australian", "diabetes", "fourclass", "splice"),
    *("german.numer", "svmguide3", "svmguide1", "mushrooms", "phishing"),
    *(f"a{k}a" for k in range(1, 10)),
    *(f"w{k}a" for k in range(1, 9)),
    *("ijcnn1", "rcv1", "news20", "gisette", "real-sim", "covtype.binary"),
)
_FILE_NAMES = {
    "leukemia": "leu",
    "rcv1": "rcv1_train.binary",
    "news20": "news20.binary",
    "covtype.binary": "covtype.libsvm.binary",
}

UNITS = ("rows", "columns")
MEASURES = ("residual", "objective")
LOSS_NAMES = {"lasso": "Lasso", "logistic": "Logistic"}
OURS = "os_lbfgs (ours)"

Settings = dict[str, float]


class Variant(NamedTuple):
    """A method, and the values to try for each of its settings."""

    make: Factory
    choices: Mapping[str, Sequence[float]] = {}

    @property
    def grid(self) -> list[Settings]:
        every = itertools.product(*self.choices.values())
        return [dict(zip(self.choices, values, strict=True)) for values in every]


def _os_fbs(gamma: Any, rate: Any, upper: Any) -> osop.methods.CompositeMethod:
    shape = osop.scaling.diagonal(0.1, upper)
    return osop.methods.os_fbs(preconditioner=shape, gamma=gamma, learning_rate=rate, restart=0)


RATES = (0.3, 1, 3, 10, 30, 100, 300)
OS_FBS = Variant(_os_fbs, {"rate": RATES, "upper": (1e2, 1e4)})
PANOC = Variant(osop.methods.panoc, {"shrink": (0.1, 0.25, 0.5), "decrease": (0.01, 0.5)})


def parse(description: str | None, argv: Sequence[str] | None) -> argparse.Namespace:
    """The options of a regression experiment. It also turns on float64."""
    parser = argparse.ArgumentParser(description=description)
    add = parser.add_argument
    add("--data", type=Path, help="a folder of LIBSVM files (default: scikit-learn's small sets)")
    add("--unit", nargs="+", choices=UNITS, default=UNITS[:1], help="what gets unit length")
    add("--cap", type=int, default=3000, help="the most evaluations of T in one run")
    add("--output", type=Path, default=harness.RESULTS, help="the results folder")
    add("--fresh", action="store_true", help="discard the stored runs")
    args = parser.parse_args(argv)
    if not 1 <= args.cap <= MAX_CAP:
        parser.error(f"--cap must be from 1 to {MAX_CAP}")
    jax.config.update("jax_enable_x64", True)
    return args


def load(folder: Path | None) -> tuple[list[datasets.Dataset], list[str]]:
    """The paper's sets that a folder holds, and the names of the others."""
    if folder is None:
        return list(datasets.load(None)), list(PAPER_SETS)
    spellings = {
        name: (_FILE_NAMES.get(name, name), name, f"{name}_scale", f"{name}.tr")
        for name in PAPER_SETS
    }
    files = {data.name: data for data in datasets.load(folder, sum(spellings.values(), ()))}
    found = {name: next((s for s in spellings[name] if s in files), None) for name in PAPER_SETS}
    if not files:
        raise SystemExit(f"{folder} holds none of the paper's sets, such as a1a or heart.")
    sets = [data for name, data in files.items() if name in found.values()]
    return sets, [name for name, file in found.items() if file is None]


class Study:
    """Runs of methods on problems, each measured once and then kept on disk."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.name = name if args.data is None else f"{name}_full"
        self.store = harness.Store(self.name, fresh=args.fresh, folder=args.output)
        self.cap, self.folder = args.cap, args.output
        self.cases = list(itertools.product(datasets.LOSSES, dict.fromkeys(args.unit)))

    def optimum(self, problem: Problem) -> Row:
        return self.store.run(problem.optimum, **problem.key, method="optimum")

    def run(self, problem: Problem, label: str, variant: Variant, settings: Settings) -> Row:
        best = self.optimum(problem)["value"]
        return self.store.run(
            lambda: problem.measure(variant.make, settings, best, self.cap),
            **problem.key,
            method=label,
            settings=spelled(settings),
            cap=self.cap,
        )

    def tune(self, problems: Sequence[Problem], label: str, variant: Variant) -> Settings:
        """The settings with the fewest evaluations, by both measures together."""

        def cost(settings: Settings) -> float:
            rows = [self.run(problem, label, variant, settings) for problem in problems]
            return harness.geometric_mean(mean(rows, measure) for measure in MEASURES)

        return min(variant.grid, key=cost) if variant.choices else {}

    def path(self, suffix: str) -> Path:
        """Where a figure or the report goes."""
        return self.folder / f"{self.name}{suffix}"


def spelled(settings: Settings) -> str:
    return ", ".join(f"{name} {value:g}" for name, value in settings.items())


def title(case: tuple[str, str]) -> str:
    return f"{LOSS_NAMES[case[0]]}, unit {case[1]}"


def cost(row: Row, measure: str) -> int:
    """The evaluations of a run, where a failure counts as the cap."""
    return row["cap"] if row[measure] is None else row[measure]


def mean(rows: Sequence[Row], measure: str) -> float:
    return harness.geometric_mean(cost(row, measure) for row in rows)


def summary(rows: Sequence[Row], measure: str) -> str:
    """The geometric mean of the evaluations, with the number of failures if there are any."""
    failures = sum(row[measure] is None for row in rows)
    return f"{mean(rows, measure):,.0f}" + (f" ({failures})" if failures else "")
