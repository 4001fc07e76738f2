"""What the losses of a linear model share, and what the regressions ask of one."""

import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.core.arrays import all_finite, as_vector, float_dtype, is_complex
from osop_jax.core.solution import Fault
from osop_jax.functions.base import Function
from osop_jax.functions.newton import Smooth
from osop_jax.functions.points import is_weight, refusal_of_complex, require_shape
from osop_jax.functions.quadratics import scale_rows
from osop_jax.functions.templates import OnParts, also_complex
from osop_jax.linalg import Matrix, squared_norm
from osop_jax.linalg.matrices import RealForm, to_parts, twice


@pytree
class LinearLoss(Smooth):
    """`Σᵢ weightsᵢ · lossᵢ((Ax)ᵢ)`. The methods of `z = Ax` give each row's term, unweighted."""

    A: Matrix
    target: Array
    weights: Array

    max_curvature: ClassVar[float] = 1.0

    def loss(self, z: Array) -> Array:
        raise NotImplementedError

    def slope(self, z: Array) -> Array:
        """The first derivative of each row's loss."""
        raise NotImplementedError

    def curvature(self, z: Array) -> Array:
        """The second derivative of each row's loss."""
        raise NotImplementedError

    @also_complex
    def __call__(self, x: Any) -> Array:
        return jnp.sum(scale_rows(self.weights, self.loss(self._predict(x))))

    @also_complex
    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        z = self._predict(x)
        value = jnp.sum(scale_rows(self.weights, self.loss(z)))
        return value, self.A.apply_transpose(scale_rows(self.weights, self.slope(z)))

    def _predict(self, x: Any) -> Array:
        self.bind(x)
        return self.A.apply(jnp.asarray(x))

    def lipschitz(self) -> Array | None:
        if self.max_curvature == math.inf:
            return None
        A, weights = lax.stop_gradient((self.A, self.weights))
        return self.max_curvature * squared_norm(A, weights)

    def valid(self) -> Array:
        return self.A.is_finite() & all_finite(self.target) & is_weight(self.weights)

    @property
    def _owner(self) -> str:
        return f"A loss with `A` of shape {self.A.shape}"

    @property
    def _point_shape(self) -> tuple[int, ...]:
        return self.A.shape[1], *self.target.shape[1:]

    def bind(self, x: Any) -> Function:
        require_shape(x, self._owner, self._point_shape)
        return self.on_parts() if is_complex(x) else self

    def on_parts(self) -> Function:
        """This loss for complex points."""
        data = RealForm(self.A), to_parts(self.target), twice(self.weights)
        name = "A" if is_complex(self.A) else "b"
        return OnParts(self._of_parts(*data), self._point_shape, self._owner, name)

    def _of_parts(self, A: Matrix, target: Array, weights: Array) -> "LinearLoss":
        """The loss whose rows are the real parts of this one's, and then the imaginary parts."""
        raise refusal_of_complex(type(self).__name__.lower())


class RegressionLoss(LinearLoss):
    """A loss that the regressions' default can take. A new one is one subclass.

    It defines `loss`, `slope` and `curvature`. Unless it is quadratic, it also bounds its `gap`,
    and says where it falls for ever, by `margins` and `lacks_a_class`. The rest have defaults.
    """

    is_quadratic: ClassVar[bool] = False
    """A quadratic loss is a sum over the samples. Any other is their mean."""

    target_name: ClassVar[str] = "labels"

    @classmethod
    def on_vectors(cls, A: Matrix, target: Array, weights: Array, outputs: int) -> Self:
        """The loss of predictions in which each sample has so many `outputs` in a row."""
        return cls(A, target, weights)

    @staticmethod
    def encode(target: Array) -> tuple[Array, Any]:
        """The user's targets as the loss holds them, and any `Fault` in them."""
        return target, Fault.NONE

    @staticmethod
    def level_of(target: Array, weights: Array) -> Array:
        """A part of the intercept that is known beforehand, for each column of the targets."""
        return jnp.zeros(target.shape[1:], weights.dtype)

    @staticmethod
    def identified(intercept: Array) -> Array:
        """The one intercept that is returned, of those that give the same loss."""
        return intercept

    def above(self, level: Array) -> Self:
        """The loss of predictions that are measured from that level."""
        return self

    def least(self) -> Array | None:
        """The least value of the loss, if each row could have any prediction. None stands for 0."""
        return None

    def excess(self, z: Array) -> Array:
        """Each row's loss above its least. Relative errors are measured by this."""
        return self.loss(z)

    def gap(self, z: Array, share: Array) -> Array:
        """A bound on each row's Fenchel-Young gap, at `z` and at `share` times its slope."""
        raise NotImplementedError

    def coupling(self, z: Array) -> Array | None:
        """Rows `cᵢ`, if a sample has several outputs and the Hessian `diag(curvature) − cᵢcᵢᵀ`."""
        return None

    @property
    def typical_curvature(self) -> Any:
        """The scale of the curvature near a solution."""
        return self.max_curvature

    def noise(self, value: Array) -> Array:
        """The size of number whose rounding shows in an objective of this value."""
        return value

    def margins(self, z: Array) -> Array:
        """A linear function of `z`. A row that `is_one_sided` gains for ever as its own grows."""
        raise NotImplementedError

    def is_one_sided(self) -> Any:
        """Which rows have no best prediction."""
        return True

    def lacks_a_class(self) -> Array:
        """Whether an intercept alone could gain for ever."""
        raise NotImplementedError


def sample_weights(sample_weight: Any, A: Matrix, *, mean: bool) -> Any:
    """A weight for each row. For a `mean` they sum to 1."""
    m = A.shape[0]
    dtype = float_dtype(A)
    if sample_weight is None:
        weights = np.ones(m, dtype)
    else:
        weights = as_vector(sample_weight, "sample_weight", m, dtype)
    with np.errstate(all="ignore"):  # Weights that sum to 0 become NaN, which `valid` reports.
        return weights / abs(weights.sum()) if mean else weights
