"""A layer's duals, as CVXPY would store them after a solve.

CVXPY's reductions each turn the multipliers back in their own way, in NumPy. Together that is a
linear map, which is found here from its values at a few vectors. So signs, shapes and factors are
CVXPY's own, for every kind of constraint.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from osop_jax.cones import Cones
from osop_jax.interop.cvxpy.leaves import Output, Term

Invert = Callable[[np.ndarray], dict[int, Any]]
"""From the program's multipliers to what CVXPY hands each constraint, by the constraint's id."""


def dual_output(constraint: Any, variable: Any, invert: Invert, cones: Cones) -> Output:
    """What reads one of a constraint's `dual_variables` from the program's multipliers."""
    index = [dual.id for dual in constraint.dual_variables].index(variable.id)
    twin = constraint.copy()  # It takes the values, so that the user's own keeps those it has.

    def value_at(y: np.ndarray) -> np.ndarray:
        found = invert(y)
        if constraint.id in found:
            twin.save_dual_value(found[constraint.id])
        value = twin.dual_variables[index].value
        if value is None:
            raise ValueError(f"CVXPY gives no dual for the constraint {constraint}.")
        return np.asarray(value)

    terms = [term for rows in _classes(cones) for term in _terms(value_at, rows)]
    y = np.random.default_rng(0).normal(size=cones.size)
    expected = value_at(y)
    found = sum((1j if t.kind == "imag" else 1) * t.factors * y[t.places] for t in terms)
    if not np.allclose(found, expected):
        raise ValueError(f"Layer cannot follow how CVXPY stores the dual of {constraint}.")
    return Output("y", expected.shape, terms)


def _classes(cones: Cones) -> tuple[np.ndarray, np.ndarray]:
    """Two sets of rows, such that each real number of a dual reads at most one row of each.

    Only a rotated second-order cone reads two: the first row of its cone, and another.
    """
    sizes = np.array(cones.second_order, int)
    is_first = np.zeros(cones.size, bool)
    is_first[cones.zero + cones.nonnegative + np.cumsum(sizes) - sizes] = True
    return ~is_first, is_first


def _terms(value_at: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> Iterator[Term]:
    """With 1 in these rows the dual shows its factors, and with their numbers its places."""
    at_ones = value_at(1.0 * rows)
    at_numbers = value_at(1.0 * rows * np.arange(rows.size))
    for kind, part in (("real", np.real), ("imag", np.imag)):
        factors = part(at_ones)
        reads = factors != 0
        if reads.any():
            places = np.rint(part(at_numbers) / np.where(reads, factors, 1))
            # An entry that reads nothing gets a row of its own dual, and so no other's NaN.
            places = np.where(reads, places, places.max())
            yield Term(kind, places.astype(np.int32), factors)
