"""Norms that couple entries: Euclidean, maximum, and sums over groups."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_array, divide, float_dtype
from osop_jax.functions.base import Function, is_mean
from osop_jax.functions.flat import Homogeneous
from osop_jax.functions.kinks import (
    clipping,
    is_pinned,
    largest_entries,
    level,
    magnitude,
    norm,
    phase,
    products,
    root,
    shrinkage,
    squared,
    unit_of,
)
from osop_jax.functions.points import (
    array_shape,
    as_rows,
    is_weight,
    number_or_vector,
    per_leaf,
    shape_of,
)
from osop_jax.functions.sets import onto_l1_ball
from osop_jax.functions.slice_norms import SliceNorms
from osop_jax.functions.slices import along, as_axes, size_along
from osop_jax.linalg.sparse_operator import add_at


@pytree
class L2(Homogeneous):
    """`tau·‖x‖₂`."""

    tau: Any
    number_fields = ("tau",)
    takes_complex = True

    def _value(self, x: Array) -> Array:
        return self.tau * norm(x)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return shrinkage(norm(v), gamma * self.tau) * v

    def _onto_dual_ball(self, v: Array) -> Array:
        size = norm(v)
        return clipping(size, self.tau, is_pinned(size, self.tau)) * v

    def _free(self, point: Array) -> Array:
        return jnp.broadcast_to(jnp.any(point != 0) | (self.tau == 0), point.shape)


@pytree
class LInf(L2):
    """`tau·‖x‖∞`."""

    def _value(self, x: Array) -> Array:
        return self.tau * jnp.max(magnitude(x), initial=0)

    def _prox(self, v: Array, gamma: Array) -> Array:
        threshold = gamma * self.tau
        signs = jnp.where(v == 0, 1, phase(v))
        sizes = products(signs, v)
        clipped = largest_entries(sizes, threshold)
        point = jnp.where(clipped, signs * level(sizes, clipped, threshold), v)
        return jnp.where(is_pinned(jnp.sum(sizes), threshold), 0, point)

    def _onto_dual_ball(self, v: Array) -> Array:
        return onto_l1_ball(v, self.tau)


@pytree
class GroupL2(Homogeneous):
    """`Σₖ tauₖ ‖xₖ‖₂`, where `ids` gives the group of each entry or row, from 0 to `count − 1`.

    Without `ids`, each row is a group. If `partial`, the id `count` means no group, and so does a
    row past the end of `ids`.
    """

    tau: Any
    ids: Any = None
    count: int = static(default=0)
    partial: bool = static(default=False)
    takes_complex = True

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        by_entry = self.ids is not None and self.ids.ndim > 1
        return as_rows(x, math.prod(shape_of(x)) if by_entry else shape_of(x)[0])

    def _groups(self, rows: Array) -> tuple[Array, Array, Array]:
        """The group of each row, then the weight and the norm of each group."""
        n = len(rows)
        ids = jnp.arange(n) if self.ids is None else jnp.ravel(self.ids)
        count = n if self.ids is None else self.count
        # The rows in no group go into one more, whose weight is 0.
        ids = jnp.clip(ids, 0, count)
        ids = jnp.pad(ids, (0, n - ids.size), constant_values=count)
        tau = jnp.broadcast_to(jnp.asarray(self.tau, float_dtype(rows)), (count,))
        tau = jnp.pad(tau, (0, 1))
        unit = unit_of(rows)  # Over this, no square overflows.
        squares = jnp.sum(squared(rows / unit), axis=1)
        norms = unit * root(add_at(squares, ids, count + 1))
        return ids, tau, norms

    def _value(self, x: Array) -> Array:
        _, tau, norms = self._groups(x)
        return tau @ norms

    def _prox(self, v: Array, gamma: Array) -> Array:
        ids, tau, norms = self._groups(v)
        return shrinkage(norms, gamma * tau)[ids, None] * v

    def pool(self, values: Any, how: str) -> Any:
        function, rows, restore = self._laid_out(values)
        ids, tau, _ = function._groups(rows)
        if is_mean(how):
            counts = add_at(jnp.full(len(rows), rows.shape[1], rows.dtype), ids, tau.size)
            pooled = divide(add_at(jnp.sum(rows, axis=1), ids, tau.size), counts)
        else:
            peaks = jnp.max(rows, axis=1, initial=-jnp.inf)
            pooled = jnp.full_like(tau, -jnp.inf).at[ids].max(peaks)
        # An entry in no group is a block by itself.
        grouped = ids < tau.size - 1
        return restore(jnp.where(grouped[:, None], pooled[ids, None], rows))

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        function, rows, restore = self._laid_out(v)
        ids, tau, norms = function._groups(rows)
        steps = jnp.broadcast_to(per_leaf(steps, v, "steps"), shape_of(v)).reshape(rows.shape)
        return restore(shrinkage(norms[ids, None], steps * tau[ids, None]) * rows)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        function, rows, restore = self._laid_out(v)
        ids, tau, norms = function._groups(rows)
        return restore(clipping(norms, tau, is_pinned(norms, tau))[ids, None] * rows)

    def _free(self, point: Array) -> Array:
        ids, tau, norms = self._groups(point)
        free = (norms != 0) | (tau == 0)
        return jnp.broadcast_to(free[ids, None], point.shape)

    def _confine(self, point: Array, target: Array) -> Array:
        ids, tau, norms = self._groups(point)
        directions = divide(point, norms[ids, None])
        advance = add_at(jnp.sum(products(directions, target), axis=1), ids, tau.size)
        # A penalised group that would turn by a right angle or more stops at 0.
        passes = (advance > 0) | (tau == 0)
        return jnp.where(passes[ids, None], target, 0)

    def valid(self) -> Array:
        if self.ids is None or self.partial:
            return is_weight(self.tau)
        return is_weight(self.tau) & jnp.all((self.ids >= 0) & (self.ids < self.count))

    def bind(self, x: Any) -> Function:
        if self.ids is None:
            wanted = "with rows (for a vector, pass `groups`)"
            rows = array_shape(x, "group_l2", wanted, lambda shape: len(shape) > 1)[0]
            _check_weights(self.tau, rows)
        elif self.partial:
            wanted = f"that has the index {self.ids.size - 1} of `groups`"
            array_shape(x, "group_l2", wanted, lambda shape: shape[:1] >= self.ids.shape)
        else:
            wanted = f"that matches `groups`, of shape {self.ids.shape}"
            array_shape(x, "group_l2", wanted, lambda shape: self.ids.shape in (shape, shape[:1]))
        return self


def _check_weights(tau: Any, count: int) -> None:
    if shape_of(tau) not in ((), (count,)):
        raise ValueError(
            f"`tau` has shape {shape_of(tau)}, but there are {count} groups. Give one number, or "
            "one for each group."
        )


def _ids_of_index_lists(groups: Any) -> np.ndarray:
    members = [np.asarray(group).ravel() for group in groups]
    for group in members:
        if group.size and (group.dtype.kind not in "iu" or group.min() < 0):
            raise ValueError("The index lists in `groups` must hold whole numbers from 0 up.")
    indices = np.concatenate(members).astype(int)
    if np.unique(indices).size < indices.size:
        raise ValueError("`groups` overlap. List each index at most once.")
    ids = np.full(indices.max(initial=-1) + 1, len(members), np.int32)
    sizes = [group.size for group in members]
    ids[indices] = np.repeat(np.arange(len(members)), sizes)
    return ids


def l2(tau: Any = 1.0, *, axis: Any = None) -> Function:
    """`τ‖x‖₂`, not squared, over all entries of the point.

    Args:
        tau: `τ ≥ 0`: a number, or with `axis`, one for each slice.
        axis: An axis or a tuple of them, to add up the norms of the slices along it.
    """
    tau = size_along(tau, "tau", axis)
    return L2(tau) if axis is None else SliceNorms(tau, as_axes(axis))


def linf(tau: Any = 1.0, *, axis: Any = None) -> Function:
    """`τ·maxⱼ|xⱼ|`, over all entries of the point. `tau` and `axis` are as for `l2`."""
    return along(LInf(size_along(tau, "tau", axis)), axis)


def group_l2(tau: Any = 1.0, groups: Any = None, *, axis: Any = None) -> Function:
    """`Σₖ τₖ‖xₖ‖₂`, where `xₖ` holds the entries of group `k`: the group Lasso.

    Args:
        tau: `τ ≥ 0`: a number, or one for each group, in the order of the labels or the lists.
        groups: By default, each row of a matrix is a group. Otherwise a label for each entry (or
            each row), or a list of index lists that do not overlap. An index in no list is not
            penalised. Traced labels must be integers from 0, below the length of `tau` if it has
            one, and else below the number of labels.
        axis: In place of `groups`: an axis or a tuple of axes, along which each slice is a group.
            Then `tau` broadcasts to the shape that is left. With `axis=0` on a picture's
            gradient, this is the isotropic total variation.
    """
    if axis is not None:
        if groups is not None:
            raise ValueError("Pass `groups` or `axis`, but not both.")
        return l2(tau, axis=axis)
    tau = number_or_vector(tau, "tau")
    if groups is None:
        return GroupL2(tau)
    if is_traced(groups):
        ids = as_array(groups, "groups")
        if ids.dtype.kind not in "iu" or (isinstance(groups, list | tuple) and ids.ndim > 1):
            raise TypeError("Traced `groups` must be one array of integer labels.")
        return GroupL2(tau, ids, len(tau) if shape_of(tau) else ids.size)
    if isinstance(groups, list | tuple) and any(np.ndim(group) for group in groups):
        _check_weights(tau, len(groups))
        return GroupL2(tau, _ids_of_index_lists(groups), len(groups), partial=True)
    if not np.ndim(groups):
        raise ValueError("`groups` must be a label for each entry, or a list of index lists.")
    labels, ids = np.unique(np.asarray(groups), return_inverse=True)
    if labels.dtype.kind == "f" and np.isnan(labels).any():
        raise ValueError("`groups` holds NaN. To leave entries out, pass a list of index lists.")
    _check_weights(tau, labels.size)
    return GroupL2(tau, ids.astype(np.int32).reshape(np.shape(groups)), labels.size)
