"""What a solver may ask of a function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from osop_jax.functions.points import as_point, nonzero, per_leaf

P = ParamSpec("P")
T = TypeVar("T")


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """The function, with no product of matrices rounded to a GPU's 10-bit format.

    The derivatives of a product inherit its precision. But a custom rule may be traced after the
    call has returned, so one that holds a product needs this too.
    """

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return call


def is_mean(how: str) -> bool:
    """Whether `pool` is asked for the mean, and not the maximum."""
    if how not in ("mean", "max"):
        raise ValueError(f'`how` must be "mean" or "max", but is {how!r}.')
    return how == "mean"


class Function:
    """A closed convex function, as a pytree whose leaves are its data.

    A subclass, made a pytree by `osop.functions.function`, defines `__call__`, and `prox` if it has
    one. The rest have defaults.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Give `full_precision` to each method of this interface that does array work."""
        super().__init_subclass__(**options)
        for name, method in list(vars(cls).items()):
            if name in _ARRAY_METHODS and inspect.isfunction(method):
                setattr(cls, name, full_precision(method))

    @property
    def smooth(self) -> bool:
        """Whether it has a Lipschitz gradient, so that it may stand as `f`."""
        return False

    def __call__(self, x: Any) -> Array:
        """The value at `x`. A set gives 0 inside and infinity outside."""
        raise NotImplementedError

    def prox(self, v: Any, gamma: Any) -> Any:
        """`argminₓ f(x) + ‖x − v‖² / (2γ)`."""
        raise NotImplementedError(f"{type(self).__name__} has no prox. Define `prox(v, gamma)`.")

    def prox_and_value(self, v: Any, gamma: Any) -> tuple[Any, Array]:
        """The prox and the value there, which for a set is 0 whatever rounding did."""
        point = self.prox(v, gamma)
        return point, self.value_in_domain(point)

    def value_in_domain(self, x: Any) -> Array:
        """The value at a point that is taken to be in the domain. For a set it is 0."""
        return self(x)

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        """The value and the gradient of a smooth function.

        At a complex point the gradient is `∂f/∂Re x + i ∂f/∂Im x`, the direction of steepest
        ascent. That is the conjugate of what `jax.grad` gives.
        """
        value, cotangent = jax.value_and_grad(self.__call__)(x)
        return value, jax.tree.map(jnp.conj, cotangent)

    def pool(self, values: Any, how: str) -> Any:
        """The "mean" or the "max" of `values` over each block of entries that the prox couples.

        `values` is a real tree shaped like the point. The result has that structure, and its
        leaves broadcast to the point's. By default all entries are one block.
        """
        leaves = jax.tree.leaves(values)
        if is_mean(how):
            count = sum(jnp.size(leaf) for leaf in leaves)
            pooled = sum(jnp.sum(leaf) for leaf in leaves) / max(count, 1)
        else:
            peaks = [jnp.max(leaf, initial=-jnp.inf) for leaf in leaves]
            pooled = functools.reduce(jnp.maximum, peaks)
        return jax.tree.map(lambda _: pooled, values)

    def diagonal_prox(self, v: Any, steps: Any) -> Any:
        """The prox with a step for each block, shaped as `pool` gives them.

        A step of 0 gives the projection on the domain.
        """
        return self.prox(v, jax.tree.leaves(steps)[0])

    def conjugate_prox(self, v: Any, steps: Any) -> Any:
        """`diagonal_prox` of the conjugate. By default it comes from Moreau's identity."""
        v = as_point(v)
        steps = jax.tree.map(nonzero, per_leaf(steps, v, "steps"), v)
        scaled = jax.tree.map(jnp.divide, v, steps)
        primal = self.diagonal_prox(scaled, jax.tree.map(jnp.reciprocal, steps))
        # Subtracting first gives an exact 0 where the prox is the identity.
        return jax.tree.map(lambda step, u, x: step * (u - x), steps, scaled, primal)

    def lipschitz(self) -> Array | None:
        """The Lipschitz constant of the gradient, or None if backtracking must find it."""
        return None

    def as_misfit(self, x: Any) -> tuple[Any, Any, Any] | None:
        """`(K, b, w)` if it is `½ Σ w|Kx − b|²` at points like `x`, and best solved as a term."""
        return None

    def free(self, point: Any) -> Any:
        """Which entries of a prox's output `point` move with its input. True where unknown."""
        return jax.tree.map(lambda leaf: jnp.ones(jnp.shape(leaf), bool), point)

    def confine(self, point: Any, target: Any) -> Any:
        """`target`, stopped at the kinks that lie between it and `point`, a prox's output."""
        return target

    def conjugate_at(self, y: Any) -> tuple[Array, Array] | None:
        """The conjugate's value at `y` if `y` is in its domain, and whether it is.

        None if there is no formula, and then `conjugate` iterates.
        """
        return None

    def valid(self) -> Array:
        """Whether the data defines a function of this kind: finite, and with the right signs."""
        return jnp.asarray(True)

    def convex(self) -> Array:
        """False if the data shows that the function is not convex."""
        return jnp.asarray(True)

    def majorant(self, x: Any) -> "Function":
        """A convex function that, up to a constant, lies above this one and touches it at `x`.

        A penalty that is not convex defines it. `x` is stationary if it minimises with this.
        """
        return self

    def bind(self, x: Any) -> "Function":
        """This function, ready for points like `x`, a tree of objects with a shape and a dtype.

        It raises if the shapes do not fit, and turns Python callables into pytrees. It does no
        array work, since every eager solve calls it.
        """
        return self

    def factor(self, gamma: Array) -> "Function":
        """This function, with whatever makes repeated proxes at the step `gamma` cheap.

        The prox of the result is still right at any other step.
        """
        return self


_ARRAY_METHODS = {"__call__", *(name for name in vars(Function) if name[0] != "_")} - {"bind"}
