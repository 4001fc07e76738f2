"""A regression's data as the user gave it, and its objective on one real vector."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.core.arrays import all_finite
from osop_jax.core.solution import Fault
from osop_jax.functions.concave import Concave
from osop_jax.functions.linear_loss import RegressionLoss
from osop_jax.linalg import Matrix
from osop_jax.regression.blocks import Blocks, Grouped, Singles
from osop_jax.regression.objective import Centre, Objective
from osop_jax.regression.outputs import Layout


@pytree
class Data:
    """The arguments of a regression.

    Attributes:
        target: A row for each sample, shaped as a row of the coefficients is.
        tau, l2: A number, or one for each feature.
        groups: Each feature's, below the number of features. A negative one is a fault.
        concave: The penalty, if it is not a norm. Its own `tau` is not used.
    """

    A: Matrix
    target: Array
    weights: Array | None
    tau: Array
    l2: Array | None
    loss: type[RegressionLoss] = static()
    fit_intercept: bool = static()
    anchor_columns: bool = static()
    groups: Array | None = None
    concave: Concave | None = None

    @property
    def layout(self) -> Layout:
        return Layout(self.target.shape[1:], self.A.dtype.kind == "c")

    @property
    def x_shape(self) -> tuple[int, ...]:
        return self.A.shape[1], *self.target.shape[1:]

    @property
    def is_plain(self) -> bool:
        """Whether it has one real output, and the ℓ1 penalty."""
        return self.layout == Layout() and self.groups is None and self.concave is None

    def sample_weights(self) -> Array:
        """As the loss has them."""
        weights = (
            jnp.ones(self.A.shape[0], self.tau.dtype) if self.weights is None else self.weights
        )
        return weights if self.loss.is_quadratic else weights / jnp.sum(weights)

    def centre(self) -> Centre | None:
        """What is taken out of the data, if there is an intercept."""
        if not self.fit_intercept:
            return None
        weights = (
            jnp.ones(self.A.shape[0], self.tau.dtype) if self.weights is None else self.weights
        )
        level = self.loss.level_of(self.target, weights)
        return Centre.of(self.A, level, weights, self.anchor_columns)

    def objective(self, centre: Centre | None, known: Array | None = None) -> Objective:
        """On the centred data. Its last row of coefficients is then their intercept.

        `known` is the target of its loss, if that has been worked out before.
        """
        layout = self.layout
        A = layout.acting(self.A if centre is None else centre.columns(self.A))
        target = known
        if target is None:
            target = layout.flatten(self.loss.encode(self.target)[0]).astype(A.dtype)
        loss = self.loss.on_vectors(A, target, layout.repeat(self.sample_weights()), layout.width)
        if centre is not None:
            levels = jnp.broadcast_to(centre.level, self.target.shape)
            loss = loss.above(centre.level if layout == Layout() else layout.flatten(levels))
        if known is not None:
            loss = dataclasses.replace(loss, target=known)
        tau = self._for_each_coefficient(self.tau)
        l2 = self._for_each_coefficient(jnp.zeros_like(self.tau) if self.l2 is None else self.l2)
        concave = self.concave and dataclasses.replace(self.concave, tau=tau)
        return Objective(loss, tau, l2, self.l2 is not None, self._blocks(), concave)

    def data_fault(self, fault: Array) -> Array:
        """A `Fault` in the targets, the weights or the groups, and else `fault`."""
        of_target = self.loss.encode(self.target)[1]
        fault = fault if of_target is Fault.NONE else jnp.where(of_target, of_target, fault)
        if self.weights is not None:
            weights = self.weights
            sound = all_finite(weights) & jnp.all(weights >= 0) & jnp.any(weights > 0)
            fault = jnp.where(sound, fault, Fault.WEIGHTS)
        if self.groups is not None:
            fault = jnp.where(jnp.all(self.groups >= 0), fault, Fault.GROUPS)
        if self.concave is not None:
            fault = jnp.where(self.concave.has_valid_gamma(), fault, Fault.CONCAVITY)
        return fault

    def penalty_fault(self, fault: Array) -> Array:
        """`Fault.NEGATIVE_PENALTY` if `tau` or `l2` is unusable, and else `fault`."""
        for penalty in self.tau, self.l2:
            if penalty is not None:
                sound = jnp.all(jnp.isfinite(penalty) & (penalty >= 0))
                fault = jnp.where(sound, fault, Fault.NEGATIVE_PENALTY)
        return fault

    def _for_each_coefficient(self, penalty: Any) -> Array:
        by_feature = jnp.broadcast_to(penalty, self.A.shape[1])
        return self.layout.repeat(jnp.pad(by_feature, (0, int(self.fit_intercept))))

    def _blocks(self) -> Blocks:
        """Tasks share a feature, as do the parts of a complex number. Classes do only in groups."""
        n, width = self.A.shape[1], self.layout.width
        if self.groups is None:
            return Grouped(None, n, width) if width > 1 and self.loss.is_quadratic else Singles()
        ids = jnp.pad(jnp.maximum(self.groups, 0), (0, int(self.fit_intercept)), constant_values=n)
        return Grouped(ids, n + 1, width)
