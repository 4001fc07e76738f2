"""Iterations of Douglas-Rachford splitting under four rules for its weights, with no Newton finish.

All four share the equilibration, the first weights, the epochs, Anderson acceleration and the
stopping test. A solve that does not pass the outside check counts as the limit.
"""

import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
from jax import lax

import osop_jax as osop
from experiments.bench import common, conic, harness
from experiments.bench.conic_checks import ACCURACY
from osop_jax.core import pytree
from osop_jax.io import read
from osop_jax.programs.conic import weights
from osop_jax.programs.conic.method import ConicDRS

LIMIT = 6000
HEADINGS = {
    "fixed": "Fixed",
    "balanced": "Residual balancing",
    "scs": "SCS's rule",
    "learned": "Learned",
}
# All the programs that have a solution, and no PSD block past order 50.
PROGRAMS = """beck751 beck753 bss1 car chainsing_1000_1 chainsing_1000_3 control1 control3 demb761
demb781 demb782 fang88 fiac81a gp_dave_1 gptest hinf1 hinf4 HMCR-n20-m1200 HMCR-n20-m400
LogExpCR-n20-m400 mra01 nb nb_L1 nql30 qap5 qap6 rijc782 rijc784 rijc785 rijc786 sambal theta1
truss1 truss2 truss4 truss5 truss8 varun"""


@pytree
class _AnyRule(ConicDRS):
    """The rule is a number here, so that all four share one compiled program."""

    number: Any

    @property
    def adapts(self) -> Any:
        return self.number != list(weights.RULES).index("fixed")

    def adapted(self, program: Any, old: Any, epoch: Any) -> Any:
        return lax.switch(
            self.number, list(weights.RULES.values()), program, self.learner, old, epoch
        )


def with_rule(rule: str) -> ConicDRS:
    """`os_conic_drs(finish=False)`, with that rule in the place of learning."""
    default = osop.methods.os_conic_drs(finish=False)
    return _AnyRule(**vars(default), number=list(weights.RULES).index(rule))


def _measure(path: Path, optimum: str) -> harness.Row:
    program = read(path)
    row = {}
    jax.clear_caches()
    for rule in HEADINGS:
        with warnings.catch_warnings(action="ignore", category=osop.SolveWarning):
            limits = {"tol": ACCURACY, "max_iter": LIMIT}
            solution = osop.solve_conic(**program.arguments, method=with_rule(rule), **limits)
        judged = conic.judge(program, optimum, conic.answer_of(solution))
        row[rule] = int(solution.iterations) if solution.success and judged["passes"] else None
    return row


def main(argv: Sequence[str] | None = None) -> None:
    """Measure what is missing, and report."""
    parser = conic.parser_with_data(__doc__)
    options = parser.parse_args(argv)
    programs = conic.chosen(parser, options, PROGRAMS.split())
    store = common.start("conic_ablation", options)
    rows = [
        store.run(functools.partial(_measure, *source), problem=name)
        for name, source in programs.items()
    ]
    means = {rule: harness.geometric_mean(row[rule] or LIMIT for row in rows) for rule in HEADINGS}
    summary = [
        (
            heading,
            round(means[rule]),
            means[rule] / means["balanced"],
            sum(bool(r[rule]) for r in rows),
        )
        for rule, heading in HEADINGS.items()
    ]
    header = ["Weights", "Iterations", "Over residual balancing", f"Solved of {len(rows)}"]
    each = common.table(rows, problem="Iterations", **HEADINGS)
    common.report(store, harness.markdown_table(header, summary), each)


if __name__ == "__main__":
    main()
