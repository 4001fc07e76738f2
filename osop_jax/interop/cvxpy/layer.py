"""A CVXPY problem as a JAX function of its parameters."""

import dataclasses
import functools
import hashlib
import pickle
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.fingerprint import content_key
from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core.arrays import float_dtype
from osop_jax.core.solution import Fault, Solution, Status
from osop_jax.interop.cvxpy.canonical import canonicalise
from osop_jax.interop.cvxpy.data import data_of
from osop_jax.interop.cvxpy.solver import OPTIONS, Program, check_options

_OPTIONS = (*OPTIONS, "init", "verbose", "smoothing")
_DIFFERENTIABLE = ("x", "s", "y", "y_bounds", "value")


@jax.tree_util.register_static
class Layer:
    """A DPP problem as a pure JAX function, from its parameters to its optimal variables.

    It works under `jit` and `vmap`, and has derivatives in both modes and to second order. CVXPY
    runs once, here. A QP or an LP goes to `solve_qp`, and any other problem to `solve_conic`. The
    results have the precision of the values.

    A layer can be pickled and copied, passed to a jitted function, and held by a Flax or Equinox
    module. It is a pytree with no leaves. Layers of the same problem and options are equal, and so
    share their compiled programs.

    Args:
        problem: A `cvxpy.Problem` that is DPP. Its parameters need no values.
        parameters: All of its parameters, in the order in which the layer takes their values.
        variables: The variables that the layer returns. For a dual, list one of its constraint's
            `dual_variables`. It has the sign and the shape that CVXPY gives its value.
        gp: Whether the problem is a geometric program.
        **options: Keywords for the solver, such as `tol`, `max_iter` and `method`. A call may
            add to them or override them, and may pass an earlier `Solution` as `init`.

    Example:
        >>> import cvxpy as cp, jax
        >>> x, c = cp.Variable(), cp.Parameter()
        >>> layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 2 * c)), [x <= 1]), [c], [x])
        >>> round(float(jax.grad(lambda c: layer(c)[0])(0.25)), 3)
        2.0
    """

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        *,
        gp: bool = False,
        **options: Any,
    ) -> None:
        check_options("Layer", options, _OPTIONS)
        program, rows, self._inputs, self._outputs = canonicalise(
            problem, parameters, variables, gp
        )
        parts = [part for given in self._inputs for part in given.parts]
        self._data, is_dense = data_of(program, rows, parts, options.get("linear_solver", "auto"))
        self._cones = rows.cones
        self._options = {"linear_solver": "dense" if is_dense else "auto"} | options
        self._sense = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._gp = gp
        nameless = [vars(given) | {"name": ""} for given in self._inputs]
        content = nameless, self._outputs, self._data, self._cones, self._sense, gp
        self._digest = hashlib.sha256(pickle.dumps(content)).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        if not isinstance(other, Layer) or other._digest != self._digest:
            return False
        return _content(other._options) == _content(self._options)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{given.name}: {given.shape}" for given in self._inputs)
        return f"Layer({shapes} -> {', '.join(str(output.shape) for output in self._outputs)})"

    def __call__(self, *values: Any, **options: Any) -> tuple[Array, ...]:
        """The optimal variables. If the solve fails they are NaN, with the derivative zero."""
        return self._solve(values, options, mark_failure=True)[0]

    def solve(self, *values: Any, **options: Any) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and the `Solution` with the status.

        Its `value` is the problem's own objective, and its vectors are those of the standard
        form. If the solve fails, the variables hold the best point found, so that a batch's loss
        can be masked by `success`. All derivatives are then zero.
        """
        return self._solve(values, options, mark_failure=False)

    def _solve(
        self, values: Sequence[Any], options: dict[str, Any], mark_failure: bool
    ) -> tuple[tuple[Array, ...], Solution]:
        check_options("Layer", options, _OPTIONS)
        self._check_count(len(values))
        dtype = float_dtype(*values)
        values = [given.convert(v, dtype) for given, v in zip(self._inputs, values, strict=True)]
        entries, broken, is_valid = self._entries(values, dtype=dtype)
        self._refuse(broken)
        data = {name: array.array(entries[name], dtype) for name, array in self._data.items()}
        program = Program(data.get("Q"), data["q"], data["A"], data["b"], self._cones)
        solution = program.solve(**(self._options | options))
        fields = {name: getattr(solution, name, None) for name in _DIFFERENTIABLE}
        variables, fields = self._results(
            fields, solution.status, solution._fault, data["offset"], is_valid, mark_failure
        )
        return variables, dataclasses.replace(solution, **fields)

    def _check_count(self, count: int) -> None:
        names = [f"`{given.name}`" for given in self._inputs]
        if count != len(names):
            missing = f" No value is given for {', '.join(names[count:])}." if names[count:] else ""
            raise TypeError(
                f"The layer takes one value for each parameter ({', '.join(names)}), but got "
                f"{count}.{missing}"
            )

    # Compiled whole, so that an eager call does not compile each small operation by itself.
    @functools.partial(jax.jit, static_argnames="dtype")
    def _entries(self, values: list[Any], dtype: np.dtype) -> tuple[dict[str, Any], list[Any], Any]:
        """The data that varies, the declared properties that are broken, and whether none is."""
        lowered = [given.lower(value) for given, value in zip(self._inputs, values, strict=True)]
        numbers = [part for parts, _ in lowered for part in parts]
        entries = {name: array.entries(numbers, dtype) for name, array in self._data.items()}
        broken = [properties for _, properties in lowered]
        if not any(broken):
            return entries, broken, True
        is_valid = ~jnp.any(jnp.stack(jax.tree.leaves(broken)))
        # The solver then stops at once, with the status INVALID_DATA.
        entries["q"] = jnp.where(is_valid, self._data["q"].array(entries["q"], dtype), jnp.nan)
        return entries, broken, is_valid

    def _refuse(self, broken: list[dict[str, Array]]) -> None:
        """Name a broken property, if that is known now. Otherwise the status tells."""
        for given, properties in zip(self._inputs, broken, strict=True):
            for name, is_broken in properties.items():
                if not is_traced(is_broken) and is_broken:
                    raise ValueError(f"The parameter `{given.name}` must be {name}, as declared.")

    @functools.partial(jax.jit, static_argnames="mark_failure")
    def _results(
        self,
        fields: dict[str, Any],
        status: Array,
        fault: Array,
        offset: Array,
        is_valid: Array,
        mark_failure: bool,
    ) -> tuple[tuple[Array, ...], dict[str, Array]]:
        """The variables, and the fields of the Solution that change."""
        solved = status == int(Status.SOLVED)

        def if_solved(array: Array) -> Array:
            """A point that is not optimal has no derivative to give."""
            return jnp.where(solved, array, lax.stop_gradient(array))

        fields = {name: array for name, array in fields.items() if array is not None}
        fields["value"] = self._sense * (fields["value"] + offset)
        fields = jax.tree.map(if_solved, fields)
        if self._gp:
            fields["value"] = jnp.exp(fields["value"])
        fields["_fault"] = jnp.where(is_valid, fault, int(Fault.PARAMETER))
        variables = tuple(output.read(fields[output.vector]) for output in self._outputs)
        if mark_failure:
            variables = tuple(jnp.where(solved, value, jnp.nan) for value in variables)
        return variables, fields


def _content(options: dict[str, Any]) -> tuple[Any, ...]:
    """The options in a form that can be compared, whatever arrays they hold."""
    leaves, structure = jax.tree.flatten(options)
    return structure, *(content_key(v) if isinstance(v, Array | np.ndarray) else v for v in leaves)
