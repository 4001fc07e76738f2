"""What each part of the methods for quadratic programs contributes, on the quick instances."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from experiments.bench.harness import Row, markdown_table, report
from experiments.paper import qp_common as common
from experiments.paper.qp_common import OURS, QUICK, Runs

_TOLERANCE = "1e-6"
_SEEDS = 9
_BASELINES = "RB-ADMM", "RB-ADMM, relaxation 1.9", "OS-RB-ADMM"
_STUDIES = {
    "The shape of P in OS-RB-ADMM": (*_BASELINES, *common.SHAPES, OURS),
    "The optimiser in OS-RB-ADMM": (*_BASELINES, *common.OPTIMISERS, OURS),
    "The hypergradient": ("ADMM", "ADMM, relaxation 1.9", "OS-ADMM", *common.EXACT, OURS),
    "Online scaling and a fixed relaxation": (
        *(
            name
            for base in ("RB-ADMM", "AADMM")
            for name in (base, f"{base}, relaxation 1.7", f"{base}, relaxation 1.9", f"OS-{base}")
        ),
        OURS,
    ),
    "The parts of our default": (OURS, *common.PARTS, "RB-ADMM, relaxation 1.9"),
}


def table(results: dict[str, list[Row]]) -> str:
    """SGM10 for each class and for all, with the instances solved."""
    lines = []
    for method, rows in results.items():
        groups = [[row for row in rows if row["problem"].startswith(kind)] for kind in QUICK]
        means = [f"{common.sgm10(group, _TOLERANCE):,.0f}" for group in (*groups, rows)]
        lines.append([method, *means, common.solved(rows, _TOLERANCE)])
    return markdown_table(["Method", *QUICK, "All", "Solved"], lines)


def main(argv: Sequence[str] | None = None) -> None:
    args = common.make_parser(__doc__).parse_args(argv)
    runs = Runs("quick", args)
    instances = [each for each in common.instances() if each.seed < _SEEDS]
    figure = Figure(figsize=(8, 11), layout="constrained")
    sections = [
        f"SGM10 of the linear solves to {_TOLERANCE}. A failure counts as {runs.max_solves:,}."
    ]
    panels = figure.subplots(len(_STUDIES), sharex=True)
    for ax, (title, names) in zip(panels, _STUDIES.items(), strict=True):
        results = {name: [runs.counts(each, name) for each in instances] for name in names}
        sections += [f"## {title}", table(results)]
        means = [common.sgm10(rows, _TOLERANCE) for rows in results.values()]
        colours = ["C1" if "ours" in name else "C0" for name in names]
        ax.bar_label(ax.barh(names, means, color=colours), fmt="{:,.0f}", padding=3)
        ax.set(title=title, xmargin=0.1)
        ax.invert_yaxis()
    panels[-1].set_xlabel(f"linear solves to {_TOLERANCE}, SGM10")
    figure.savefig(args.output / "qp_ablations.png", dpi=100)
    report(args.output / "qp_ablations.md", *sections)


if __name__ == "__main__":
    main()
