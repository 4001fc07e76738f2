"""The linear part of a term, fitted to the variable: what a primal-dual method needs of it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, ShapeDtypeStruct, lax

from osop_jax.backend.tracing.closure import Closure, lift
from osop_jax.backend.tracing.linearity import has_magnitude, magnitude_of, nonlinearity
from osop_jax.backend.tracing.pytree import pytree, static
from osop_jax.linalg import trees
from osop_jax.linalg.krylov import estimate_norm, lanczos_steps
from osop_jax.linalg.maps import LinearMap, OnColumns, as_map, in_precision
from osop_jax.operators.entrywise import Select, diagonal
from osop_jax.operators.filtering import Convolution, Gradient


@pytree
class Bound:
    """A map from the variable's pytree to another, which is linear over the reals."""

    structure: Any = static()
    leaves: tuple[ShapeDtypeStruct, ...] = static()

    is_identity = False
    is_stencil = False  # Whether it treats all entries alike, and so says nothing of their units.

    @property
    def input(self) -> Any:
        """The variable, with a shape and a type in place of each leaf."""
        return self.structure.unflatten(self.leaves)

    @property
    def output(self) -> Any:
        """The same for `K x`."""
        raise NotImplementedError

    def apply(self, x: Any) -> Any:
        """`K x`."""
        raise NotImplementedError

    def adjoint(self, y: Any) -> Any:
        """The adjoint for the inner product `Re⟨·, ·⟩`, in the types of the variable."""
        raise NotImplementedError

    @property
    def has_magnitude(self) -> bool:
        """Whether the next two methods may be called."""
        raise NotImplementedError

    def magnitude(self, v: Any) -> Any:
        """`M v` for a real tree, where `M ≥ |K|` in each entry."""
        raise NotImplementedError

    def magnitude_adjoint(self, w: Any) -> Any:
        """`Mᵀ w`."""
        raise NotImplementedError

    def norm_bound(self) -> Array:
        """At least the 2-norm. It has no derivative."""
        fixed = lax.stop_gradient(self)
        return estimate_norm(fixed.apply, fixed.adjoint, self.input, self.output)

    @property
    def norm_products(self) -> int:
        """The pairs of products that `norm_bound` makes."""
        return lanczos_steps(self.input)


@pytree
class _Identity(Bound):
    is_identity = is_stencil = True
    has_magnitude = True
    norm_products = 0

    @property
    def output(self) -> Any:
        return self.input

    def apply(self, x: Any) -> Any:
        return x

    adjoint = magnitude = magnitude_adjoint = apply  # type: ignore[assignment]

    def norm_bound(self) -> Array:
        return jnp.ones((), trees.precision_of(self.input))


@pytree
class _Operator(Bound):
    operator: LinearMap

    @property
    def is_stencil(self) -> bool:  # type: ignore[override]
        return isinstance(self.operator, Gradient | Convolution | Select)

    @property
    def output(self) -> ShapeDtypeStruct:
        dtype = in_precision(self.input.dtype, is_complex=self.operator.is_complex)
        return ShapeDtypeStruct(self.operator.output_shape, dtype)

    def apply(self, x: Array) -> Array:
        return self.operator.apply(x).astype(self.output.dtype)

    def adjoint(self, y: Array) -> Array:
        x = self.operator.H.apply(y)
        return (x if np.iscomplexobj(self.input) else x.real).astype(self.input.dtype)

    @property
    def has_magnitude(self) -> bool:
        return jax.eval_shape(_magnitude, self.operator) is not None

    def magnitude(self, v: Array) -> Array:
        return _magnitude(self.operator).apply(v).astype(v.dtype)

    def magnitude_adjoint(self, w: Array) -> Array:
        return _magnitude(self.operator).apply_transpose(w).astype(w.dtype)

    def norm_bound(self) -> Array:
        bound = lax.stop_gradient(self.operator).norm_bound()
        if bound is None:
            return super().norm_bound()
        return jnp.asarray(bound, trees.precision_of(self.input))

    @property
    def norm_products(self) -> int:
        has_formula = jax.eval_shape(_norm_bound, self.operator) is not None
        return 0 if has_formula else super().norm_products


def _magnitude(operator: LinearMap) -> Any:
    return operator.magnitude()


def _norm_bound(operator: LinearMap) -> Any:
    return operator.norm_bound()


@pytree
class _Callable(Bound):
    function: Closure

    @property
    def output(self) -> Any:
        precision = trees.precision_of(self.input)

        def described(leaf: Any) -> ShapeDtypeStruct:
            dtype = in_precision(precision, is_complex=np.iscomplexobj(leaf))
            return ShapeDtypeStruct(leaf.shape, dtype)

        return jax.tree.map(described, self.function.returns)

    def apply(self, x: Any) -> Any:
        return self.function(x)

    def adjoint(self, y: Any) -> Any:
        # JAX's pullback is the transpose, so the adjoint conjugates on both sides.
        return optax.tree.conj(_transposed(self.apply, self.input, optax.tree.conj(y)))

    @property
    def has_magnitude(self) -> bool:
        return has_magnitude(self.function)

    def magnitude(self, v: Any) -> Any:
        return magnitude_of(self.function, v)

    def magnitude_adjoint(self, w: Any) -> Any:
        return _transposed(self.magnitude, self.input, w)


def _transposed(function: Callable[[Any], Any], example: Any, y: Any) -> Any:
    image, pullback = jax.vjp(function, trees.zeros(example))
    return pullback(optax.tree.cast_like(y, image))[0]


def bind(given: Any, example: Any, name: str) -> Bound:
    """Check the linear part of a term against the variable. No array work is done.

    Args:
        given: An operator, a matrix, a number, a linear callable, or `None` for the identity.
        example: The variable, with a shape and a type in place of each leaf.
        name: What error messages call the term.
    """
    flat, structure = jax.tree.flatten(example)
    leaves = tuple(map(_example, flat))
    if given is None:
        return _Identity(structure, leaves)
    # SciPy's operators can be called, but not traced. `as_map` says what to do with them.
    if callable(given) and not isinstance(given, LinearMap) and not hasattr(given, "matvec"):
        return _Callable(structure, leaves, _lift_linear(given, example, name))
    if not hasattr(example, "shape"):
        raise TypeError(
            f"The operator of `{name}` takes one array, but the variable is {structure}. Pass a "
            "function that picks the array, such as `lambda x: K @ x[0]`."
        )
    return _Operator(structure, leaves, _fit(given, example.shape, name))


def _example(leaf: Any) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _fit(given: Any, shape: tuple[int, ...], name: str) -> LinearMap:
    if isinstance(given, int | float | complex) or getattr(given, "shape", None) == ():
        return diagonal(given, shape)
    operator = as_map(given, name)
    if operator.input_shape == shape:
        return operator
    if operator.acts_on_columns(shape):
        return OnColumns(operator, shape[1])
    raise ValueError(
        f"The operator of `{name}` takes shape {operator.input_shape}, but the variable has shape "
        f"{shape}."
    )


def _lift_linear(function: Callable[[Any], Any], example: Any, name: str) -> Closure:
    precision = trees.precision_of(example)

    def in_its_precision(leaf: Any) -> Array:
        return jnp.asarray(leaf, in_precision(precision, is_complex=np.iscomplexobj(leaf)))

    try:
        lifted = lift(lambda x: jax.tree.map(in_its_precision, function(x)), example)
    except (TypeError, ValueError, IndexError, KeyError) as error:
        shapes = jax.tree.map(lambda leaf: leaf.shape, example)
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(
            f"JAX cannot apply the operator of `{name}` to a variable of shape {shapes}. {error}"
        ) from error
    if not jax.tree.leaves(lifted.returns):
        raise TypeError(f"The operator of `{name}` must return an array, or a pytree of arrays.")
    if reason := nonlinearity(lifted):
        raise ValueError(
            f"The operator of `{name}` is not linear: it {reason}. Move what is not linear into "
            "the term's function; for an offset, use `functions.shifted`."
        )
    return lifted
