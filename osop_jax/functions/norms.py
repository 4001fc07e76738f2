"""Norms that couple entries: Euclidean ones of blocks, with their balls, and the maximum."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from osop_jax.backend.tracing.pytree import is_traced, pytree, static
from osop_jax.core.arrays import as_array, divide, float_dtype
from osop_jax.functions.base import Function, is_mean
from osop_jax.functions.blocks import (
    Groups,
    IsInside,
    Partition,
    Slices,
    Squares,
    is_at_most,
    is_below,
    onto_balls,
)
from osop_jax.functions.kinks import (
    is_pinned,
    largest_entries,
    level,
    magnitude,
    phase,
    products,
)
from osop_jax.functions.points import (
    array_shape,
    as_point,
    as_rows,
    as_step,
    is_weight,
    number_or_vector,
    per_leaf,
    precision_of,
    shape_of,
)
from osop_jax.functions.sets import onto_l1_ball
from osop_jax.functions.slices import (
    Axes,
    along,
    as_axes,
    axes_of,
    kept_shape,
    pool_slices,
    size_along,
)
from osop_jax.functions.templates import ArrayFunction, Homogeneous, Set, is_within


class _OfBlockNorms(ArrayFunction):
    """A function of the norms of blocks, with a weight or a radius for each in `size_field`."""

    size_field: str
    takes_complex = True

    def _blocks(self, x: Array) -> tuple[Partition, Array]:
        """The blocks, and the size for each. By default all entries are one block."""
        return Slices((0,)), getattr(self, self.size_field)

    def _steps(self, steps: Any, v: Any) -> Array:
        """A step for each block, from those that `pool` gave."""
        return as_step(jax.tree.leaves(steps)[0], precision_of(v))

    def _weighted_sum(self, x: Array) -> Array:
        blocks, size = self._blocks(x)
        return jnp.sum(size * Squares.of(x, blocks).norms)

    def _shrink(self, v: Array, steps: Array) -> Array:
        blocks, size = self._blocks(v)
        return blocks.to_entries(Squares.of(v, blocks).shrinkage(steps * size)) * v

    def _clip(self, v: Array, is_inside: IsInside) -> Array:
        blocks, size = self._blocks(v)
        return onto_balls(is_inside, blocks, v, size)


class Norms(_OfBlockNorms, Homogeneous):
    """`Σₖ tauₖ ‖xₖ‖₂` over the blocks."""

    size_field = "tau"

    def _value(self, x: Array) -> Array:
        return self._weighted_sum(x)

    def _prox(self, v: Array, gamma: Array) -> Array:
        return self._shrink(v, gamma)

    def _onto_dual_ball(self, v: Array) -> Array:
        return self._clip(v, is_at_most)

    def _free(self, point: Array) -> Array:
        blocks, tau = self._blocks(point)
        free = (Squares.of(point, blocks).values != 0) | (tau == 0)
        return jnp.broadcast_to(blocks.to_entries(free), point.shape)

    def _confine(self, point: Array, target: Array) -> Array:
        blocks, tau = self._blocks(point)
        directions = Squares.of(point, blocks).directions(point, blocks)
        advance = blocks.sums(products(directions, target))
        # A penalised block that would turn by a right angle or more stops at 0.
        return jnp.where(blocks.to_entries((advance > 0) | (tau == 0)), target, 0)


class _Balls(_OfBlockNorms, Set):
    """`‖xₖ‖₂ ≤ radiusₖ` for each block."""

    size_field = "radius"

    def _contains(self, x: Array) -> Array:
        blocks, radius = self._blocks(x)
        return is_within(Squares.of(x, blocks).norms - radius, radius)

    def _project(self, v: Array) -> Array:
        return self._clip(v, is_below)

    def _conjugate(self, y: Array) -> tuple[Array, Array]:
        return self._weighted_sum(y), jnp.asarray(True)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        return self.prox(v, 1.0)

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        function, array, restore = self._laid_out(v)
        return restore(function._shrink(array, self._steps(steps, v)))


class _OnSlices(_OfBlockNorms):
    """The blocks are the slices along `axes`, and the point keeps its shape."""

    axes: Axes

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        return as_point(x), lambda array: array

    def _size_shape(self, x: Any) -> tuple[int, ...]:
        size = getattr(self, self.size_field)
        return kept_shape(size, self.size_field, shape_of(x), axes_of(x, self.axes))

    def _blocks(self, x: Array) -> tuple[Partition, Array]:
        size = jnp.asarray(getattr(self, self.size_field), precision_of(x))
        return Slices(axes_of(x, self.axes)), size.reshape(self._size_shape(x))

    def _steps(self, steps: Any, v: Any) -> Array:
        return per_leaf(steps, v, "steps")

    def pool(self, values: Any, how: str) -> Any:
        return pool_slices(values, how, self.axes)

    def valid(self) -> Array:
        return is_weight(getattr(self, self.size_field))

    def bind(self, x: Any) -> Function:
        self._size_shape(x)
        return self


@pytree
class SliceNorms(_OnSlices, Norms):
    """`Σₖ tauₖ ‖xₖ‖₂` over the slices."""

    tau: Any
    axes: Axes = static()

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        self.bind(v)
        return self._shrink(as_point(v), self._steps(steps, v))


@pytree
class SliceBalls(_OnSlices, _Balls):
    """`‖xₖ‖₂ ≤ radiusₖ` for each slice."""

    radius: Any
    axes: Axes = static()


@pytree
class L2Ball(_Balls):
    """`‖x‖₂ ≤ radius`."""

    radius: Any
    number_fields = ("radius",)


@pytree
class L2(Norms):
    """`tau·‖x‖₂`."""

    tau: Any
    number_fields = ("tau",)

    def _confine(self, point: Array, target: Array) -> Array:
        """Stopping the only block at 0 would throw the whole point away."""
        return target


@pytree
class LInf(L2):
    """`tau·‖x‖∞`."""

    length_fields = ("tau",)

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
class GroupL2(Norms):
    """`Σₖ tauₖ ‖xₖ‖₂`, where `ids` gives the group of each entry or row, from 0 to `count − 1`.

    Without `ids`, each row is a group. If `partial`, the id `count` means no group, and so does a
    row past the end of `ids`.
    """

    tau: Any
    ids: Any = None
    count: int = static(default=0)
    partial: bool = static(default=False)

    def _arrange(self, x: Any) -> tuple[Array, Callable[[Array], Any]]:
        by_entry = self.ids is not None and self.ids.ndim > 1
        return as_rows(x, math.prod(shape_of(x)) if by_entry else shape_of(x)[0])

    def _blocks(self, x: Array) -> tuple[Partition, Array]:
        tau = jnp.asarray(self.tau, float_dtype(x))
        if self.ids is None:
            return Slices((1,)), jnp.broadcast_to(tau, len(x))[:, None]
        # The rows in no group go into one more, whose weight is 0.
        ids = jnp.clip(jnp.ravel(self.ids), 0, self.count)
        ids = jnp.pad(ids, (0, len(x) - ids.size), constant_values=self.count)
        return Groups(ids, self.count + 1), jnp.pad(jnp.broadcast_to(tau, self.count), (0, 1))

    def pool(self, values: Any, how: str) -> Any:
        _, rows, restore = self._laid_out(values)
        blocks, _ = self._blocks(rows)
        if is_mean(how):
            pooled = divide(blocks.sums(rows), blocks.sums(jnp.ones_like(rows)))
        else:
            pooled = blocks.maxima(rows)
        # An entry in no group is a block by itself.
        is_alone = isinstance(blocks, Groups) and blocks.ids[:, None] == self.count
        return restore(jnp.where(is_alone, rows, blocks.to_entries(pooled)))

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        _, rows, restore = self._laid_out(v)
        blocks, tau = self._blocks(rows)
        # The steps come entry by entry, so the norms are brought to that form too.
        steps = jnp.broadcast_to(per_leaf(steps, v, "steps"), shape_of(v)).reshape(rows.shape)
        squares = Squares(*map(blocks.to_entries, Squares.of(rows, blocks)))
        return restore(squares.shrinkage(steps * blocks.to_entries(tau)) * rows)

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


def l2_ball(radius: Any = 1.0, *, axis: Any = None) -> Function:
    """The set `‖x‖₂ ≤ radius`. `radius` and `axis` are as for `l1_ball`."""
    radius = size_along(radius, "radius", axis)
    return L2Ball(radius) if axis is None else SliceBalls(radius, as_axes(axis))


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
