"""The one run of CVXPY behind a layer: its checks, and the ways into its result and out."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solution import Solution
from cvxpy.utilities import scopes

from osop_jax.interop.cvxpy.data import Rows, rows_of
from osop_jax.interop.cvxpy.duals import dual_output
from osop_jax.interop.cvxpy.leaves import Input, Output, parts_of
from osop_jax.interop.cvxpy.solver import OSOP
from osop_jax.interop.host import FILTERS_LOCK

_LONGEST_QUOTE = 200  # An expression prints all of its constants.


class _ParametricSolver(OSOP):
    # Otherwise CVXPY 1.10 lays out a problem that has no parameters in another form.
    REQUIRES_PARAM_TENSORS = True

    def invert(self, solution: Any, inverse_data: Any) -> Solution:
        """Any point `(x, y)`, as if it were optimal."""
        x, y = solution
        primals = {inverse_data[self.VAR_ID]: x}
        return Solution(cp.OPTIMAL, 0.0, primals, self._duals(y, inverse_data), {})


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """CVXPY reads each sparse leaf in a way that it warns its users against."""
    with FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Reading from a sparse CVXPY expression")
        yield


class Canonical(NamedTuple):
    """A problem in CVXPY's standard form, with the ways into it and out of it."""

    program: Any
    rows: Rows
    inputs: list[Input]
    outputs: list[Output]


def canonicalise(problem: Any, parameters: Any, variables: Any, gp: bool) -> Canonical:
    """Reduce the problem. Neither it nor its parameters change, and they need no values."""
    if not hasattr(Chain, "compose_param_id_map"):
        raise ImportError(f"Layer needs CVXPY 1.9 or later, but this is {cp.__version__}.")
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"`problem` must be a cvxpy.Problem, but is {type(problem).__name__}.")
    parameters = _listed(parameters, "parameters", cp.Parameter)
    variables = _listed(variables, "variables", cp.Variable)
    _check_convex(problem, gp)
    _check_dpp(problem, gp)
    owners = {dual.id: c for c in problem.constraints for dual in c.dual_variables}
    _check_parameters(problem, parameters)
    _check_variables(problem, variables, owners)
    copy = cp.Problem(problem.objective, problem.constraints)
    with _quietly():
        data, chain, inverse = copy.get_problem_data(_ParametricSolver(), gp=gp, enforce_dpp=True)
    program = data[cp.settings.PARAM_PROB]

    renamed = chain.compose_param_id_map()
    places = {p.id: (program.param_id_to_col[p.id], p) for p in program.parameters}
    inputs = [Input(p, parts_of(p, renamed, places, gp), gp) for p in parameters]
    # Any column that no part claims would be taken for the constant.
    claimed = {part.start for given in inputs for part in given.parts}
    for inner in program.parameters:
        if inner.size and places[inner.id][0] not in claimed:
            raise ValueError(f"Layer cannot follow how CVXPY stores the parameter {inner.name()}.")

    renamed = chain.compose_var_id_map()
    places = {v.id: (program.var_id_to_col[v.id], v) for v in program.variables}
    rows, embedding = rows_of(program)
    inverted: dict[bytes, Any] = {}  # Every dual asks about the same few vectors.

    def invert(y: np.ndarray) -> dict[int, Any]:
        key = y.tobytes()
        if key not in inverted:
            point = np.zeros(program.x.size), y if embedding is None else embedding @ y
            with _quietly():
                inverted[key] = chain.invert(point, inverse).dual_vars
        return inverted[key]

    outputs = [
        dual_output(owners[v.id], v, invert, rows.cones)
        if v.id in owners
        else Output.of(v, parts_of(v, renamed, places, gp))
        for v in variables
    ]
    return Canonical(program, rows, inputs, outputs)


def _listed(leaves: Any, name: str, kind: type) -> list[Any]:
    if not isinstance(leaves, Sequence):
        raise TypeError(f"`{name}` must be a list, but is {type(leaves).__name__}.")
    for leaf in leaves:
        if not isinstance(leaf, kind):
            advice = " For a dual, pass `.dual_variables[0]`." * isinstance(leaf, cp.Constraint)
            raise TypeError(
                f"`{name}` takes cvxpy.{kind.__name__}s, but holds {_quote(leaf)}.{advice}"
            )
    return list(leaves)


def _check_convex(problem: Any, gp: bool) -> None:
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(
                f"The variable `{variable.name()}` is integer, but must be continuous."
            )
    if problem.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in problem.constraints):
        raise ValueError("The problem has integer choices, but must be continuous.")
    for part in (problem.objective, *problem.constraints):
        if not (part.is_dgp() if gp else part.is_dcp()):
            advice = " For a geometric program, pass gp=True." if problem.is_dgp() else ""
            rules = "DGP" if gp else "DCP"
            raise ValueError(f"The problem is not {rules}, and so not DPP: {_quote(part)}.{advice}")
        exponent = getattr(part, "alpha", None)
        for parameter in exponent.parameters() if isinstance(exponent, cp.Expression) else ():
            raise ValueError(
                f"The parameter `{parameter.name()}` is the exponent of a power cone, which is not "
                "DPP. Make it a constant."
            )


def _check_variables(problem: Any, variables: list[Any], duals: Collection[int]) -> None:
    if not variables:
        raise ValueError("`variables` is empty. List those that the layer should return.")
    known = {variable.id for variable in problem.variables()}
    for place, variable in enumerate(variables):
        if variable.id not in known and variable.id not in duals:
            raise ValueError(
                f"The variable `{variable.name()}` is not in the problem. If `variables[{place}]` "
                "is a dual, its constraint is not in the problem: each comparison makes a new "
                "constraint, so keep the very one that the problem holds."
            )


def _check_parameters(problem: Any, parameters: list[Any]) -> None:
    known = {parameter.id for parameter in problem.parameters()}
    for parameter in parameters:
        if parameter.id not in known:
            raise ValueError(f"The parameter `{parameter.name()}` is not in the problem.")
    listed = [parameter.id for parameter in parameters]
    for parameter in problem.parameters():
        if listed.count(parameter.id) != 1:
            fault = "is listed twice in" if parameter.id in listed else "is missing from"
            raise ValueError(f"The parameter `{parameter.name()}` {fault} `parameters`.")


def _check_dpp(problem: Any, gp: bool) -> None:
    """Name the smallest expression that breaks the rules, and its parameters."""
    context = "dgp" if gp else "dcp"
    culprit = _smallest_not_dpp(problem.constraints, context)
    if culprit is None:
        culprit = _objective_not_dpp(problem.objective.expr, context)
    if culprit is None and not problem.is_dpp(context, quad_form_dpp="qp"):
        culprit = problem  # The fault is in the bounds of a variable.
    if culprit is not None:
        names = " and ".join(f"`{parameter.name()}`" for parameter in culprit.parameters())
        raise ValueError(
            f"The problem is not DPP, because of the use of {names} in {_quote(culprit)}. The data "
            "must be affine in the parameters. Compute products and other functions of them in "
            "JAX, and pass the results as parameters."
        )


def _smallest_not_dpp(parts: Sequence[Any], context: str) -> Any:
    for part in parts:
        if not part.is_dpp(context):
            inner = _smallest_not_dpp(part.args, context)
            return part if inner is None else inner
    return None


def _objective_not_dpp(expression: Any, context: str) -> Any:
    """The matrix of a `quad_form` may be a parameter, but only below affine operations.

    CVXPY lets it pass anywhere in the objective, and elsewhere takes its value as a constant.
    """
    with scopes.quad_form_dpp_scope():
        culprit = _smallest_not_dpp([expression], context)
    if culprit is not None:
        return culprit
    terms = [expression]
    while terms:
        term = terms.pop()
        if isinstance(term, AffAtom):
            terms += term.args
        elif not isinstance(term, cp.QuadForm) and not term.is_dpp(context):
            return term
    return None


def _quote(part: Any) -> str:
    text = " ".join(str(part).split())
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}..."
