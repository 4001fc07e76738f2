"""Convex functions as pytrees, with `f(x)` and `f.prox(v, gamma)`."""

from osop_jax.functions.base import Function
from osop_jax.functions.callables import as_function as as_function
from osop_jax.functions.callables import proximable
from osop_jax.functions.entrywise import elastic_net, l1, squared_l2, zero
from osop_jax.functions.smooth import huber, least_squares, logistic, multinomial, quadratic

__all__ = [
    "Function",
    "elastic_net",
    "huber",
    "l1",
    "least_squares",
    "logistic",
    "multinomial",
    "proximable",
    "quadratic",
    "squared_l2",
    "zero",
]
