"""The names under which results and their warm starts are stored.

These names are part of the format, and never change. If an attribute is renamed, write its field as
`stored_name=attribute`. If a class gains or loses a field, `Record.build` must still take the old
fields, or else the warm starts that hold it are dropped on loading. The files in `tests/io/saved/`
hold each release to that.
"""

from typing import Any, NamedTuple

from osop_jax.admm import infeasibility
from osop_jax.admm.problem import ADMMSolution
from osop_jax.composite.baselines import Momentum
from osop_jax.composite.line_search import Search
from osop_jax.composite.method import Saved
from osop_jax.composite.problem import CompositeSolution
from osop_jax.core.optimizers import OptimizerState
from osop_jax.core.solution import History, Solution
from osop_jax.programs.conic import problem as conic
from osop_jax.programs.conic import weights
from osop_jax.programs.qp import problem as qp
from osop_jax.programs.qp.penalties import Penalties
from osop_jax.programs.scaled import Scaling
from osop_jax.regression.problem import RegressionSolution
from osop_jax.scaling.learner import Learned
from osop_jax.scaling.secants import Secants
from osop_jax.terms.metric import Tuning
from osop_jax.terms.problem import TermsSolution
from osop_jax.terms.splitting import Pair


class Record(NamedTuple):
    """A class, with the attribute that each stored field comes from."""

    kind: type
    attributes: dict[str, str]

    def fields(self, value: Any) -> dict[str, Any]:
        """The stored fields of an instance."""
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def build(self, fields: dict[str, Any]) -> Any:
        """The instance with these stored fields."""
        # A solution of `f + g` may be stored as a plain one.
        is_composite = self.kind is Solution and isinstance(fields.get("warm_start"), Saved)
        kind = CompositeSolution if is_composite else self.kind
        return kind(**{self.attributes[name]: value for name, value in fields.items()})


def _record(kind: type, fields: str) -> Record:
    names = (field.split("=") for field in fields.split())
    return Record(kind, {name[0]: name[-1] for name in names})


_SHARED = (
    "x value status cause=_fault iterations evaluations residual preconditioner history "
    "warm_start=state"
)

RECORDS: dict[str, Record] = {
    # Results.
    "solution": _record(Solution, _SHARED),
    "composite_solution": _record(CompositeSolution, f"{_SHARED} degenerate"),
    "regression_solution": _record(RegressionSolution, f"{_SHARED} intercept degenerate"),
    "qp_solution": _record(qp.QPSolution, f"{_SHARED} y y_bounds certificate degenerate"),
    "admm_solution": _record(ADMMSolution, f"{_SHARED} z y certificate degenerate"),
    "terms_solution": _record(TermsSolution, f"{_SHARED} y certificate degenerate"),
    "conic_solution": _record(conic.ConicSolution, f"{_SHARED} s y certificate degenerate"),
    "qp_certificate": _record(qp.Certificate, "x y y_bounds"),
    "admm_certificate": _record(infeasibility.Certificate, "y"),
    "conic_certificate": _record(conic.Certificate, "x s y"),
    "history": _record(
        History, "size iterations evaluations value residual envelope x preconditioner"
    ),
    # Warm starts.
    "composite_start": _record(Saved, "point step_size=gamma memory method"),
    "qp_start": _record(qp.QPMemory, "units active_set=sides verified=certain memory"),
    "conic_start": _record(conic.ConicMemory, "units memory"),
    "terms_start": _record(Tuning, "steps relaxation"),
    "steps": _record(Pair, "primal=x dual=y"),
    "units": _record(Scaling, "columns rows cost"),
    "row_penalties": _record(Penalties, "common=gamma log_shares=theta"),
    "cone_weights": _record(weights.Memory, "weights optimizer=optimizer_state"),
    "line_search": _record(Search, "pairs step=t learned"),
    "secants": _record(Secants, "s y count"),
    "momentum": _record(Momentum, "previous t"),
    "learned": _record(Learned, "parameter optimizer=optimizer_state misses"),
    "optimizer": _record(OptimizerState, "arrays=leaves layout"),
}
