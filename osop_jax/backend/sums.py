"""Sums of costly terms, in the form that runs fastest on the CPU."""

import jax.numpy as jnp
from jax import Array

from osop_jax.backend.kernel import holds
from osop_jax.backend.switches import on_one_cpu


def sum_of(terms: Array) -> Array:
    """The sum of a vector.

    XLA hands a long sum to a library, with all the arithmetic that leads up to it, or else forms
    the terms in place of an operand, which it does not vectorise. Either takes several times as
    long. A `barrier` stops neither, but reversing the terms stops both. With several devices
    that would move a sharded vector between them.
    """
    reverse = on_one_cpu() and not holds(terms.size)
    return jnp.sum(terms[::-1] if reverse else terms)
