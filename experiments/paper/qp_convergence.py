"""The convergence of the paper's eight methods on its control and portfolio programs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from experiments.bench.harness import progress
from experiments.paper import qp_common as common
from experiments.paper.qp_common import OURS, QUICK, Instance, Runs

_STYLES = {
    "ADMM": "C0--",
    "OS-ADMM": "C0-",
    "ADMM, relaxation 1.9": "C0:",
    "RB-ADMM": "C2--",
    "OS-RB-ADMM": "C2-",
    "RB-ADMM, relaxation 1.9": "C2:",
    "AADMM": "C3--",
    "OS-AADMM": "C3-",
    "AADMM, relaxation 1.9": "C3:",
    "Fast-ADMM": "C1--",
    "OS-Fast-ADMM": "C1-",
    OURS: "k.-",
}
# Curves often coincide, so each family is drawn thinner than the one beneath it.
_LOOKS: dict[str, dict[str, Any]] = {"C0": {"lw": 4.0, "alpha": 0.35}, "C2": {"lw": 1.8}}
_QUICK = [Instance(kind, QUICK[kind], k) for kind in ("control", "portfolio") for k in range(3)]
_FULL = [
    *(Instance("control", (states, 10, 0.5)) for states in (10, 20, 50)),
    *(Instance("portfolio", (assets, 0.1, 0.5)) for assets in (500, 2000, 6000)),
]


def main(argv: Sequence[str] | None = None) -> None:
    parser = common.make_parser(__doc__)
    parser.add_argument("--full", action="store_true", help="the paper's sizes")
    args = parser.parse_args(argv)
    runs = Runs("full" if args.full else "quick", args)
    figure = Figure(figsize=(12, 7.5), layout="constrained")
    panels = figure.subplots(2, 3, sharey=True)
    for ax, instance in zip(panels.flat, _FULL if args.full else _QUICK, strict=True):
        for method, style in _STYLES.items():
            solves, residuals = runs.curve(instance, method)
            heights, look = np.maximum(residuals[1:], 1e-12), _LOOKS.get(style[:2], {"lw": 1})
            ax.loglog(solves[1:], heights, style, label=method, **look)
        ax.set(title=instance.name, xlabel="linear solves", xlim=(10, None), ylim=(1e-9, 10))
        ax.grid(alpha=0.25)
    for ax in panels[:, 0]:
        ax.set_ylabel("relative KKT residual")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path = args.output / ("qp_convergence_full.png" if args.full else "qp_convergence.png")
    figure.savefig(path, dpi=100)
    progress(f"Wrote {path}")


if __name__ == "__main__":
    main()
