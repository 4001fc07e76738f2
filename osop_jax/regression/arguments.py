"""Checking the shapes and types of a regression's arguments."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from osop_jax.backend.tracing.pytree import is_traced
from osop_jax.core import Method
from osop_jax.core.arrays import as_array, as_scalar, as_vector, dtype_for, float_dtype
from osop_jax.core.solution import Solution
from osop_jax.functions.base import Function
from osop_jax.functions.concave import Concave
from osop_jax.functions.counts import Softmax
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.functions.norms import GroupL2, group_l2
from osop_jax.linalg import as_operator
from osop_jax.linalg.gram import may_need_anchors
from osop_jax.regression.method import ProxNewton
from osop_jax.regression.problem import Regression, RegressionSolution


class Model(NamedTuple):
    """A loss, and the keywords of a front door that say what is fitted."""

    loss: type[RegressionLoss]
    fit_intercept: Any
    sample_weight: Any
    l2: Any
    groups: Any
    classes: Any = None
    in_a_path: bool = False


def make_problem(model: Model, A: Any, target: Any, tau: Any, method: Method) -> Regression:
    """The problem for this method. In a path, its `tau` has a leading axis."""
    loss, fit_intercept, weights, l2, groups, classes, in_a_path = model
    dtype = float_dtype(A, target) if loss.is_quadratic else float_dtype(A)
    field = dtype_for((A, target), dtype) if loss.is_quadratic else dtype
    A = as_operator(A, "A", field)
    m, n = A.shape
    if not (m and n):
        raise ValueError(f"`A` has shape {A.shape}. It needs at least one sample and one feature.")
    if not isinstance(fit_intercept, bool | np.bool_):
        raise TypeError(f"`fit_intercept` must be True or False, but is {fit_intercept!r}.")
    newton = isinstance(method, ProxNewton)
    concave = None
    if isinstance(tau, Function):
        concave, tau = _concave(tau, dtype, newton), getattr(tau, "tau", None)
    tau = as_array(tau, "taus" if in_a_path else "tau", dtype)
    if groups is None:
        _check_tau(tau, n, "feature", in_a_path)
    else:
        groups, tau = _groups(groups, tau, n, in_a_path)
    return Regression(
        A,
        _targets(loss, target, m, field, classes),
        None if weights is None else as_vector(weights, "sample_weight", m, dtype),
        tau,
        None if l2 is None else as_vector(l2, "l2", n, dtype, scalar=True),
        loss,
        fit_intercept=bool(fit_intercept),
        anchor_columns=bool(fit_intercept) and field == dtype and may_need_anchors(A),
        groups=groups,
        concave=concave,
        second_order=newton,
        parallel=method.parallel if isinstance(method, ProxNewton) else None,
        in_a_path=in_a_path,
    )


def _targets(loss: type[RegressionLoss], target: Any, m: int, field: np.dtype, classes: Any) -> Any:
    name = loss.target_name
    if loss is Softmax:
        return _one_hot(as_vector(target, name, m, None), classes, field)
    # Labels keep their type, since a conversion could round two of them to one.
    target = as_array(target, name, None if name == "labels" else field)
    has_tasks = loss.is_quadratic and target.ndim == 2 and len(target) == m and target.size
    return target if has_tasks else as_vector(target, name, m, target.dtype)


def _one_hot(labels: Any, classes: Any, dtype: np.dtype) -> Any:
    """A label that is no class gives a row of zeros, which the solve reports."""
    if classes is None and is_traced(labels):
        raise TypeError("`labels` are traced, so they cannot set a shape. Pass `classes` too.")
    if classes is None:
        known = np.asarray(labels)
        classes = int(np.max(known, where=np.isfinite(known), initial=1)) + 1
        if classes > max(known.size, 2):
            raise ValueError(
                f"`labels` reach {classes - 1}, with only {known.size} samples. Number the classes "
                "from 0, or pass `classes`."
            )
    if not (isinstance(classes, numbers.Integral) and int(classes) >= 2):
        raise ValueError(f"`classes` must be a whole number from 2 up, but is {classes!r}.")
    return (labels[:, None] == np.arange(int(classes))[None]).astype(dtype)


def _concave(penalty: Function, dtype: np.dtype, is_newton: bool) -> Concave:
    if not isinstance(penalty, Concave):
        raise TypeError(
            f"`tau` must be numbers, mcp or scad, but is {type(penalty).__name__}. For another "
            "penalty, use osop.solve."
        )
    if not is_newton:
        raise TypeError("With mcp or scad, `method` must be os_prox_newton. Or use osop.solve.")
    return dataclasses.replace(penalty, tau=None, gamma=as_scalar(penalty.gamma, "gamma", dtype))


def _check_tau(tau: Any, count: int, what: str, in_a_path: bool) -> None:
    if in_a_path and not (tau.ndim and tau.shape[1:] in ((), (count,))):
        raise ValueError(
            f"`taus` must have shape (k,) or (k, {count}), with a column for each {what}, but has "
            f"shape {tau.shape}."
        )
    if not in_a_path and tau.shape not in ((), (count,)):
        raise ValueError(
            f"`tau` must be a number or have shape ({count},), with one for each {what}, but has "
            f"shape {tau.shape}."
        )


def group_ids(groups: Any, n: int) -> tuple[Any, int]:
    """The group of each of `n` features, and the number of groups."""
    parsed = group_l2(1.0, groups)
    assert isinstance(parsed, GroupL2)
    ids, count = parsed.ids, parsed.count
    if parsed.partial:
        missing = np.setdiff1d(np.arange(n), np.flatnonzero(ids < count))
        if missing.size:
            raise ValueError(
                f"`groups` do not cover the columns: column {missing[0]} is in none. For no "
                "penalty, give it a group whose weight is 0."
            )
        if np.unique(ids).size < count:
            raise ValueError("One of the lists in `groups` is empty. Leave it out.")
    if ids.shape != (n,):
        raise ValueError(
            f"`groups` must cover the {n} columns, each with one label or in one list, but they "
            f"have the shape {ids.shape}."
        )
    return ids, count


def _groups(groups: Any, tau: Any, n: int, in_a_path: bool) -> tuple[Any, Any]:
    """Each feature's group, and `tau` as a number or one for each feature."""
    ids, count = group_ids(groups, n)
    is_by_group = tau.ndim > in_a_path
    if is_traced(ids):
        count = tau.shape[-1] if is_by_group else n
        ids = jnp.where(ids < min(count, n), ids, -1)
    _check_tau(tau, count, "group", in_a_path)
    if is_by_group:
        tau = jnp.asarray(tau)[..., ids] if is_traced(ids) else tau[..., ids]
    return ids.astype(np.int32), tau


def starting_point(problem: Regression, init: Any) -> Any:
    """`init` as coefficients, an intercept and a saved state."""
    if init is None:
        return None
    dtype, shape = problem.A.dtype, problem.x_shape
    x = as_array(init.x if isinstance(init, Solution) else init, "init", dtype)
    intercept = as_array(getattr(init, "intercept", np.zeros(shape[1:])), "init", dtype)
    if x.shape != shape or intercept.shape != shape[1:]:
        raise ValueError(f"`init` must have shape {shape}, but has shape {x.shape}.")
    saved = init.state[0] if isinstance(init, RegressionSolution) and init.state else None
    return x, intercept, saved
