"""Losses, penalties and sets as pytrees, with `f(x)` and `f.prox(v, gamma)`."""

from osop_jax.backend.tracing.pytree import pytree as function
from osop_jax.functions.base import Function
from osop_jax.functions.calculus import scaled, separable, shifted
from osop_jax.functions.callables import as_function as as_function
from osop_jax.functions.callables import proximable
from osop_jax.functions.concave import mcp, scad
from osop_jax.functions.counts import poisson
from osop_jax.functions.divergences import entropy, kullback_leibler, log_barrier
from osop_jax.functions.duality import conjugate
from osop_jax.functions.entrywise import elastic_net, hinge, l1, quantile, squared_l2, zero
from osop_jax.functions.linear_sets import affine, halfspace
from osop_jax.functions.norms import group_l2, l2, l2_ball, linf
from osop_jax.functions.ordered import monotone_cone, sorted_l1, total_variation
from osop_jax.functions.quadratics import quadratic
from osop_jax.functions.sets import box, l1_ball, nonnegative, second_order_cone, simplex
from osop_jax.functions.smooth import huber, least_squares, logistic, multinomial
from osop_jax.functions.spectral import log_det, nuclear, nuclear_ball, psd_cone, spectral_ball

__all__ = [
    "Function",
    "affine",
    "box",
    "conjugate",
    "elastic_net",
    "entropy",
    "function",
    "group_l2",
    "halfspace",
    "hinge",
    "huber",
    "kullback_leibler",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "least_squares",
    "linf",
    "log_barrier",
    "log_det",
    "logistic",
    "mcp",
    "monotone_cone",
    "multinomial",
    "nonnegative",
    "nuclear",
    "nuclear_ball",
    "poisson",
    "proximable",
    "psd_cone",
    "quadratic",
    "quantile",
    "scad",
    "scaled",
    "second_order_cone",
    "separable",
    "shifted",
    "simplex",
    "sorted_l1",
    "spectral_ball",
    "squared_l2",
    "total_variation",
    "zero",
]
