"""A user's Optax optimiser as traced programs.

An optimiser is a pair of Python closures. Traced, it is compared by what it computes, and its
rates and whatever else it captures are leaves, which can change or be batched.
"""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from osop_jax.backend.compile import solver_settings
from osop_jax.backend.tracing.closure import Closure, lift
from osop_jax.backend.tracing.fingerprint import Keyed, content_key
from osop_jax.backend.tracing.pytree import pytree, static

T = TypeVar("T")


@pytree
class OptimizerState:
    """An optimiser's state without its classes, which `jax.export` could not serialise."""

    leaves: list[Array]
    layout: str = static()

    @classmethod
    def of(cls, state: Any) -> "OptimizerState":
        leaves, structure = jax.tree.flatten(state)
        return cls(leaves, str(structure))


@pytree
class Programs:
    """An optimiser's `init` and `update`, for parameters of one shape and type."""

    init: Closure
    update: Closure
    quasi_newton: bool = static()

    def step(
        self, gradient: Array, state: OptimizerState, parameter: Array, value: Array
    ) -> tuple[Array, OptimizerState]:
        """The change in the parameter, and the next state."""
        change, leaves = self.update(gradient, state, parameter, value)
        uphill = jnp.sum(change * gradient) > 0
        if self.update.reads(-1):
            # Polyak's step is the value's height above a lower bound, by default 0, and a feedback
            # is often negative. Where that turns the step round, it is taken as if far above.
            far_above = jnp.finfo(parameter.dtype).max ** 0.5
            capped, _ = self.update(gradient, state, parameter, far_above)
            change = jnp.where(uphill & (jnp.sum(capped * gradient) < 0), capped, change)
        if self.quasi_newton:
            # The feedback changes at each step, so its secants can show negative curvature.
            change = jnp.where(uphill, 0, change)
        return change, OptimizerState(leaves, state.layout)


@pytree
class Untraced:
    """An optimiser as the user gave it."""

    transformation: Keyed = static()

    def at(self, parameter: Any) -> Programs:
        """The programs for a parameter like this one, with the captures as they are now."""
        return _trace(self.transformation.value, parameter)


@pytree
class Traced:
    """An optimiser traced for each kind of parameter that one solve gives it."""

    programs: list[Programs]

    @classmethod
    def of(cls, optimizer: Untraced, parameters: Iterable[Any]) -> "Traced":
        return cls([optimizer.at(parameter) for parameter in parameters])

    def at(self, parameter: Any) -> Programs:
        kinds = [(each.init.takes[0].shape, each.init.takes[0].dtype) for each in self.programs]
        return self.programs[kinds.index((parameter.shape, parameter.dtype))]


class _NeedsMore(TypeError):
    """The optimiser asks for an argument that online learning cannot give."""


def hold(transformation: optax.GradientTransformation) -> Untraced:
    """Check an optimiser, and make it equal to those that now compute the same."""
    key: Hashable
    try:
        programs = _trace(transformation, jax.ShapeDtypeStruct((2,), jnp.result_type(float)))
    except _NeedsMore:
        raise
    except Exception:  # It may be made for one shape. Any other error comes again in the solve.
        key = id(transformation)
    else:
        captures, structure = jax.tree.flatten(programs)
        key = structure, *map(content_key, captures)
    return Untraced(Keyed(transformation, key))


def _trace(transformation: optax.GradientTransformation, like: Any) -> Programs:
    optimizer = optax.with_extra_args_support(transformation)
    first_state: Any = None  # With a 0 for each leaf, so that no traced value outlives its trace.

    def init(parameter: Array) -> OptimizerState:
        nonlocal first_state
        state = optimizer.init(parameter)
        first_state = jax.tree.map(lambda _: 0, state)
        return OptimizerState.of(state)

    def update(gradient: Array, state: OptimizerState, parameter: Array, value: Array) -> Any:
        full = jax.tree.unflatten(jax.tree.structure(first_state), state.leaves)
        try:
            change, full = optimizer.update(gradient, full, parameter, value=value, grad=gradient)
        except TypeError as error:
            if "required keyword-only argument" not in str(error):
                raise
            raise _NeedsMore(
                f"`optimizer` needs more than a value and a gradient: {error}. Each feedback is "
                "evaluated once, so there can be no line search. Use an optimiser such as "
                "optax.adam(0.1), or pass linesearch=None and a learning_rate to optax.lbfgs."
            ) from error
        return change, jax.tree.leaves(full)

    def is_quasi_newton(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    with solver_settings():
        start = lift(init, like)
        step = lift(update, like, start.returns, like, jax.ShapeDtypeStruct((), like.dtype))
    nodes = jax.tree.leaves(first_state, is_leaf=is_quasi_newton)
    return Programs(start, step, any(map(is_quasi_newton, nodes)))


def has_own_optimizer(tree: Any) -> bool:
    """Whether a method, or any tree, holds an optimiser of the user's that is not yet traced."""
    return any(map(_is_untraced, jax.tree.leaves(tree, is_leaf=_is_untraced)))


def with_traced_optimizers(tree: T, rehearse: Callable[..., Any], *arguments: Any) -> T:
    """The tree with its optimisers traced as they are now, so that no compiled program is stale.

    `rehearse(tree, *arguments)` must give the optimisers every kind of parameter that they will
    meet. It is traced once for each set of shapes, and never run.
    """
    blank = _replace_optimizers(tree, lambda _: _BLANK)
    parameters = _find_parameters.eval_shape(rehearse, blank, *arguments)
    return _replace_optimizers(tree, lambda optimizer: Traced.of(optimizer, parameters))


_BLANK = Untraced(Keyed(None, None))


def _is_untraced(node: Any) -> bool:
    return isinstance(node, Untraced)


def _replace_optimizers(tree: T, change: Callable[[Untraced], Any]) -> T:
    return jax.tree.map(
        lambda node: change(node) if _is_untraced(node) else node, tree, is_leaf=_is_untraced
    )


@functools.partial(jax.jit, static_argnums=0)
def _find_parameters(rehearse: Callable[..., Any], tree: Any, *arguments: Any) -> list[Array]:
    kinds: dict[tuple[Any, Any], None] = {}

    def note(parameter: Any) -> optax.EmptyState:
        kinds[parameter.shape, parameter.dtype] = None
        return optax.EmptyState()

    recorder = optax.GradientTransformation(note, optax.identity().update)
    stand_in = Untraced(Keyed(recorder, id(recorder)))
    with solver_settings():
        rehearse(_replace_optimizers(tree, lambda _: stand_in), *arguments)
    return [jnp.zeros(shape, dtype) for shape, dtype in kinds]
