"""The one run of CVXPY behind a layer: its checks, and its data as affine maps of parameters."""

import contextlib
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.reductions.chain import Chain
from cvxpy.reductions.solution import Solution
from cvxpy.utilities import scopes
from jax import Array
from scipy import sparse

from osop_jax.interop.cvxpy.duals import dual_output
from osop_jax.interop.cvxpy.leaves import Input, Output, Part, parts_of
from osop_jax.interop.cvxpy.solver import OSOP, cones_of, is_infinite_bound
from osop_jax.interop.host import FILTERS_LOCK
from osop_jax.linalg import Sparse

_LONGEST_QUOTE = 200  # An expression prints all of its constants.

# Up to so many entries in Q and A together, a dense factorisation takes about a millisecond.
_SMALL = 2**18
# From this share of non-zeros on, a sparse factor is full anyway.
_DENSE_SHARE = 0.2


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
    cones = cones_of(program.cone_dims)
    inverted: dict[bytes, Any] = {}  # Every dual asks about the same few vectors.

    def invert(y: np.ndarray) -> dict[int, Any]:
        key = y.tobytes()
        if key not in inverted:
            with _quietly():
                inverted[key] = chain.invert((np.zeros(program.x.size), y), inverse).dual_vars
        return inverted[key]

    outputs = [
        dual_output(owners[v.id], v, invert, cones)
        if v.id in owners
        else Output.of(v, parts_of(v, renamed, places, gp))
        for v in variables
    ]
    return Canonical(program, inputs, outputs)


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


class Affine:
    """One vector or matrix of the data.

    Each parameter has a term of its own. So under `vmap`, what holds no mapped parameter stays
    one array, which the batch shares.

    Args:
        shape: The array's shape.
        places: For each coefficient, the flat index of the entry that it adds to.
        columns: For each coefficient, what it multiplies in CVXPY's vector of parameters.
        values: The coefficients.
        parts: Where the parameters lie in that vector. Any other column is the constant 1.
        is_dense: Whether to store every entry, or only those that can be non-zero.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        places: np.ndarray,
        columns: np.ndarray,
        values: np.ndarray,
        parts: Sequence[Part],
        is_dense: bool = True,
    ) -> None:
        self.shape = shape
        self.pattern: list[Any] | None = None
        size = int(np.prod(shape))
        if not is_dense:
            stored, places = np.unique(places, return_inverse=True)
            self.pattern = [index.astype(np.int32) for index in np.unravel_index(stored, shape)]
            size = stored.size
        self.terms: dict[int, Any] = {}
        is_constant = np.ones(columns.size, bool)
        for index, part in enumerate(parts):
            own = (columns >= part.start) & (columns < part.start + part.size)
            is_constant &= ~own
            if own.any():
                where = (places[own], columns[own] - part.start)
                self.terms[index] = sparse.coo_array((values[own], where), (size, part.size))
        self.constant = np.bincount(places[is_constant], values[is_constant], size)

    def entries(self, numbers: Sequence[Array], dtype: np.dtype) -> Array | None:
        """The stored entries for these numbers of each part. None if no parameter enters."""
        if not self.terms:
            return None
        total = jnp.asarray(self.constant, dtype)
        for index, term in self.terms.items():
            rows, columns = (jnp.asarray(axis, jnp.int32) for axis in term.coords)
            matrix = Sparse(jnp.asarray(term.data, dtype), rows, columns, term.shape)
            total = total + matrix.apply(numbers[index])
        return total if self.pattern else total.reshape(self.shape)

    def array(self, entries: Array | None, dtype: np.dtype) -> Any:
        """The array with those entries, as the solvers take it."""
        values: Any = self.constant.astype(dtype) if entries is None else entries
        if self.pattern is None:
            return values.reshape(self.shape)
        rows, columns = self.pattern
        return Sparse(values, rows, columns, (self.shape[0], self.shape[1]), by_rows=True)


def data_of(
    program: Any, parts: Sequence[Part], linear_solver: str
) -> tuple[dict[str, Affine], bool]:
    """`Q`, `q`, `A`, `b` and the objective's `offset`, and whether the matrices are dense.

    CVXPY's `ParamConeProg` maps the parameters to the arrays `P`, `[q, offset]` and `[−A, b]`,
    each flattened by columns.
    """
    n = program.x.size
    m = program.constr_size
    flat, columns, values = _coefficients(program.A if m else None)
    j, i = np.divmod(flat, max(m, 1))
    infinite = (j == n) & is_infinite_bound(cones_of(program.cone_dims), i, values)
    kept = infinite | ~np.isin(i, i[infinite])
    values = np.where(infinite, np.sign(values), values)
    in_A = kept & (j < n)
    in_b = kept & (j == n)
    A = ((i * n + j)[in_A], columns[in_A], -values[in_A])
    b = (i[in_b], columns[in_b], values[in_b])

    flat, columns, values = _coefficients(program.q)
    in_q = flat < n
    q = (flat[in_q], columns[in_q], values[in_q])
    offset = (flat[~in_q] - n, columns[~in_q], values[~in_q])

    flat, columns, values = _coefficients(program.P)
    j, i = np.divmod(flat, n)
    Q = (np.r_[i * n + j, j * n + i], np.tile(columns, 2), np.tile(values / 2, 2))

    nonzeros = np.unique(A[0]).size + np.unique(Q[0]).size
    is_dense = n * (m + n) <= max(_SMALL, nonzeros / _DENSE_SHARE)
    is_dense = is_dense if linear_solver == "auto" else linear_solver == "dense"
    data = {
        "q": Affine((n,), *q, parts),
        "A": Affine((m, n), *A, parts, is_dense),
        "b": Affine((m,), *b, parts),
        "offset": Affine((), *offset, parts),
    }
    if values.size:
        data["Q"] = Affine((n, n), *Q, parts, is_dense)
    return data, is_dense


def _coefficients(tensor: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the columns and the values of a tensor's non-zeros."""
    entries = sparse.coo_array((1, 1) if tensor is None else tensor)
    kept = entries.data != 0
    return entries.row[kept].astype(np.int64), entries.col[kept], entries.data[kept]
