"""The fixed-point iteration `x ← T(x)`, for both splittings."""

from osop_jax.backend.tracing.pytree import pytree
from osop_jax.composite.method import CompositeMethod, step_size
from osop_jax.composite.splitting import DouglasRachford, Point, Splitting


@pytree
class FBS(CompositeMethod):
    def advance(self, problem: Splitting, point: Point, memory: None) -> tuple[Point, None]:
        return problem.evaluate(point.x - point.residual, point.gamma), None


@pytree
class DRS(FBS):
    splitting = DouglasRachford


def fbs(gamma: float | None = None) -> CompositeMethod:
    """Forward-backward splitting, or proximal gradient: `x ← prox_γg(x − γ∇f(x))`.

    Args:
        gamma: The step size; by default 0.9/L. It converges for any `gamma` below 2/L.
    """
    return FBS(step_size(gamma))


def drs(gamma: float | None = None) -> CompositeMethod:
    """Douglas-Rachford splitting: `x ← x + prox_γg(2 prox_γf(x) − x) − prox_γf(x)`.

    Args:
        gamma: The step size; by default 0.9/L, as for `os_drs`. It converges for any `gamma`, and
            is often faster with a larger one.
    """
    return DRS(step_size(gamma))
