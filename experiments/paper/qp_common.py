"""What the experiments on quadratic programs share: methods, instances, counts and tables."""

import argparse
import functools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

import osop_jax as osop
from experiments.bench import harness
from experiments.bench.harness import Row, Store
from experiments.qp_generators import GENERATORS, grid
from osop_jax import io, methods, scaling

TOLERANCES = {"1e-6": 1e-6, "1e-8": 1e-8}
OURS = "os_newton_admm (ours)"

FIXED = {
    "ADMM": methods.admm(),
    "ADMM, relaxation 1.9": methods.admm(relaxation=1.9),
    "OS-ADMM": methods.os_admm(hypergradient="efficient"),
    "Fast-ADMM": methods.fast_admm(),
    "OS-Fast-ADMM": methods.os_fast_admm(),
}
ADAPTIVE = {
    "RB-ADMM": methods.rb_admm(),
    "RB-ADMM, relaxation 1.9": methods.rb_admm(relaxation=1.9),
    "OS-RB-ADMM": methods.os_rb_admm(),
    "AADMM": methods.aadmm(),
    "AADMM, relaxation 1.9": methods.aadmm(relaxation=1.9),
    "OS-AADMM": methods.os_aadmm(),
    OURS: methods.os_newton_admm(),
}
SHAPES = {
    "scalar in [0.5, 1.9]": methods.os_rb_admm(preconditioner=scaling.scalar(0.5, 1.9)),
    "diagonal in [0.1, 10]": methods.os_rb_admm(preconditioner=scaling.diagonal(0.1, 10)),
    "dense, radius 0.9": methods.os_rb_admm(preconditioner=scaling.dense(0.9), learning_rate=0.01),
    "dense, radius 15": methods.os_rb_admm(preconditioner=scaling.dense(15), learning_rate=0.01),
}
OPTIMISERS = {
    "SGD, rate 10": methods.os_rb_admm(optax.sgd(10.0)),
    "Adam, rate 0.1": methods.os_rb_admm(optax.adam(0.1)),
    "RMSProp, rate 0.1": methods.os_rb_admm(optax.rmsprop(0.1)),
}
EXACT = {"OS-ADMM, exact": methods.os_admm(hypergradient="exact")}
MILDER = {
    "RB-ADMM, relaxation 1.7": methods.rb_admm(relaxation=1.7),
    "AADMM, relaxation 1.7": methods.aadmm(relaxation=1.7),
}
PARTS = {
    "ours, no learning": methods.os_newton_admm(learning=False),
    "ours, always Anderson": methods.os_newton_admm(anderson=True),
    "ours, no finish": methods.os_newton_admm(finish=False),
    "ours, no finish or learning": methods.os_newton_admm(finish=False, learning=False),
    "ours, no finish or Anderson": methods.os_newton_admm(finish=False, anderson=False),
}
METHODS: dict[str, Any] = FIXED | ADAPTIVE | SHAPES | OPTIMISERS | EXACT | MILDER | PARTS

# Each has 64 variables and is padded to 128 rows, so that each method compiles once.
QUICK = {"random": (64, 2, 0.15), "portfolio": (58, 0.1, 0.5), "control": (4, 10, 0.5)}
_QUICK_ROWS = 128
_QUICK_SEEDS = 27
_QUICK_MAX_SOLVES = 10_000
_FULL_MAX_SOLVES = 100_000
_SOLVES_PER_FACTORISATION = 20
_CURVE_POINTS = 300
_RUIZ_PASSES = 10


class Instance(NamedTuple):
    """A generated problem. The quick ones are solved as dense matrices."""

    kind: str
    arguments: tuple[float, ...]
    seed: int = 0

    @property
    def name(self) -> str:
        return f"{self.kind}({', '.join(map(str, self.arguments))}, seed={self.seed})"

    @property
    def entries(self) -> float:
        """About how many non-zeros the problem's matrices have."""
        size, second, third = self.arguments
        if self.kind == "control":
            return size**2 * second * (1 + third)
        return size**2 * (second * third + (self.kind == "random") * min(1, size * third**2))

    def build(self) -> dict[str, Any]:
        """The arguments of `solve_qp`. The paper's methods solve these without equilibration."""
        qp = GENERATORS[self.kind](*self.arguments, seed=self.seed)
        return (qp.dense(_QUICK_ROWS) if self.arguments == QUICK[self.kind] else qp)._asdict()


class File(NamedTuple):
    """A problem in a file, which every method solves after Ruiz's equilibration."""

    name: str
    path: Path

    def build(self) -> dict[str, Any]:
        """The arguments of `solve_qp`."""
        return {**io.read(self.path).arguments, "equilibrate": _RUIZ_PASSES}


def instances(full: bool = False) -> list[Instance]:
    """27 seeds of each quick shape, or the paper's three grids in turn, each from its smallest."""
    if not full:
        return [Instance(kind, QUICK[kind], seed) for kind in QUICK for seed in range(_QUICK_SEEDS)]
    grids = [[Instance(kind, arguments) for arguments in grid(kind)] for kind in GENERATORS]
    ranked = (sorted(members, key=lambda instance: instance.entries) for members in grids)
    return [instance for trio in zip(*ranked, strict=True) for instance in trio]


def make_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every script takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=harness.RESULTS, help="the results folder")
    parser.add_argument("--fresh", action="store_true", help="discard the stored runs")
    parser.add_argument("--max-solves", type=int, help="the limit of each run")
    return parser


class Runs:
    """The runs of one size, "quick", "full" or "maros", which the scripts share on disk."""

    def __init__(self, size: str, args: argparse.Namespace) -> None:
        self._store = Store(f"qp_{size}", fresh=args.fresh, folder=args.output)
        self._curves = args.output / f"qp_{size}_curves"
        self._curves.mkdir(exist_ok=True)
        default = _QUICK_MAX_SOLVES if size == "quick" else _FULL_MAX_SOLVES
        self.max_solves: int = args.max_solves or default

    def counts(self, instance: Instance | File, method: str, seconds: float | None = None) -> Row:
        """The linear solves after which the residual first met each tolerance, or None.

        A new run that does not end within `seconds` raises `TimeoutError`, and is not stored.
        """
        measure = functools.partial(self._measure, instance, method, seconds)
        key = {"problem": instance.name, "method": method, "max_solves": self.max_solves}
        return self._store.run(measure, **key)

    def curve(self, instance: Instance, method: str) -> np.ndarray:
        """The linear solves and the relative KKT residual along a run."""
        self.counts(instance, method)
        return np.load(self._curve_path(instance, method))

    def _curve_path(self, instance: Instance | File, method: str) -> Path:
        stem = re.sub(r"\W+", "_", f"{instance.name} {method} {self.max_solves}")
        return self._curves / f"{stem}.npy"

    def _measure(self, instance: Instance | File, method: str, seconds: float | None) -> Row:
        if seconds is not None and seconds <= 0:
            raise TimeoutError
        per_iteration = _SOLVES_PER_FACTORISATION if "ours" in method else 1
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", osop.SolveWarning)
            solution = osop.solve_qp(
                **_build(instance),
                method=METHODS[method],
                tol=min(TOLERANCES.values()),
                max_iter=self.max_solves // per_iteration,
                history=True,
                time_limit=seconds,
            )
        status, history = osop.Status(int(solution.status)), solution.history.trimmed()
        if status == osop.Status.TIME_LIMIT:
            raise TimeoutError
        kept = np.unique(np.geomspace(1, history.size, _CURVE_POINTS).round().astype(int)) - 1
        curve = [history.evaluations[kept], history.residual[kept]]
        np.save(self._curve_path(instance, method), curve)
        row: Row = {"status": status.name, "least": np.nanmin(history.residual)}
        for label, tol in TOLERANCES.items():
            (met,) = np.nonzero(
                (history.residual <= tol) & (history.evaluations <= self.max_solves)
            )
            row[label] = history.evaluations[met[0]] if met.size else None
            row[f"iterations {label}"] = history.iterations[met[0]] if met.size else None
        return row


@functools.lru_cache(maxsize=1)
def _build(instance: Instance | File) -> dict[str, Any]:
    return instance.build()


def sgm10(rows: Sequence[Row], column: str) -> float:
    """The geometric mean of a count, shifted by 10. A failure counts as the limit."""
    counts = (row["max_solves"] if row[column] is None else row[column] for row in rows)
    return harness.geometric_mean(counts, shift=10)


def solved(rows: Sequence[Row], tolerance: str) -> str:
    """How many runs met the tolerance, out of all."""
    return f"{sum(row[tolerance] is not None for row in rows)}/{len(rows)}"
