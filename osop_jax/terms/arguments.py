"""The arguments of `solve` with `terms`, checked and made into a problem."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

from osop_jax.core.arrays import float_dtype
from osop_jax.core.solution import Solution
from osop_jax.functions import Function, as_function, shifted, squared_l2, zero
from osop_jax.functions.flattening import require_smooth
from osop_jax.functions.points import Layout, as_tree, layout_of
from osop_jax.operators.bound import bind
from osop_jax.terms.metric import has_blocks
from osop_jax.terms.problem import Guess, SumOfTerms
from osop_jax.terms.splitting import Sum, Term


def check_arguments(
    f: Any, g: Any, x0: Any, terms: Any, init: Any, *, prefers_proxes: bool
) -> tuple[SumOfTerms, Guess]:
    """The problem and its start.

    With `prefers_proxes`, the steps are freed from the curvature of `f` where that can be done. An
    `f` whose prox acts entry by entry takes the place of a missing `g`, and a misfit through an
    operator becomes one more term.
    """
    pairs = _pairs(terms)
    smooth: Any = None if f is None else require_smooth(f)
    penalty = zero() if g is None else _with_prox(g, "g")
    functions = [_with_prox(h, f"terms[{index}]") for index, (h, _) in enumerate(pairs)]
    matrices = [K for _, K in pairs if hasattr(K, "dtype") and not callable(K)]
    precision = float_dtype(*jax.tree.leaves((x0, smooth, penalty, functions)), *matrices)
    x0 = as_tree(x0, "x0", precision)
    layout = layout_of(x0, precision)
    example = layout.example()

    bound_terms = []
    for index, (h, (_, given)) in enumerate(zip(functions, pairs, strict=True)):
        K = bind(given, example, f"terms[{index}]")
        with _blaming(f"terms[{index}]"):
            bound_terms.append(Term(h.bind(K.output), K))
    smooth = None if smooth is None else smooth.bind(example)
    if prefers_proxes and g is None and smooth is not None and _is_entrywise(smooth, example):
        smooth, penalty = None, smooth
    guess = _guess(init, x0, layout, bound_terms)
    misfit = smooth.as_misfit(example) if prefers_proxes and smooth is not None else None
    if misfit is not None:
        operator, target, weights = misfit
        K = bind(operator, example, "f")
        bound_terms.append(Term(shifted(squared_l2(weights), target).bind(K.output), K))
        smooth = None
    objective = Sum(smooth, penalty.bind(example), tuple(bound_terms))
    return SumOfTerms(objective, precision, len(pairs)), guess


def _is_entrywise(function: Function, example: Any) -> bool:
    # On single numbers every function has blocks, also one whose prox is an inner iteration.
    return any(leaf.size > 1 for leaf in jax.tree.leaves(example)) and has_blocks(function, example)


def _pairs(terms: Any) -> list[tuple[Any, Any]]:
    if not isinstance(terms, list | tuple):
        raise TypeError(f"`terms` must be a list of pairs (h, K), but is {type(terms).__name__}.")
    for index, term in enumerate(terms):
        if not (isinstance(term, list | tuple) and len(term) == 2):
            raise TypeError(
                f"`terms[{index}]` must be a pair (h, K), with None as K for the identity, but is "
                f"{type(term).__name__}. Pass even a single pair in a list."
            )
    return [(h, K) for h, K in terms]


def _with_prox(given: Any, name: str) -> Function:
    if not isinstance(given, Function):
        if callable(given):
            as_function(given, name)  # It has its own advice for a factory that was not called.
        raise TypeError(
            f"The function of `{name}` has no prox: it is {type(given).__name__}. Take one from "
            "osop.functions, build your own with proximable(value, prox), or pass a smooth one as "
            "`f`."
        )
    nodes = [given]
    while nodes:
        node = nodes.pop()
        if isinstance(node, Function) and type(node).prox is Function.prox:
            raise TypeError(
                f"The function of `{name}` has no prox. Define `{type(node).__name__}.prox`."
            )
        nodes += _inner_functions(node)
    return as_function(given, name)


def _inner_functions(outer: Function) -> list[Function]:
    def is_inner(node: Any) -> bool:
        return isinstance(node, Function) and node is not outer

    # A user's own class may hold a function only for its value.
    is_ours = type(outer).__module__.startswith("osop_jax.")
    return list(filter(is_inner, jax.tree.leaves(outer, is_leaf=is_inner))) if is_ours else []


@contextlib.contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = ValueError if isinstance(error, ValueError) else TypeError
        raise kind(f"The function of `{name}` does not fit `K @ x`. {error}") from error


def _guess(init: Any, x0: Any, layout: Layout, terms: list[Term]) -> Guess:
    if init is None:
        return Guess(x0)
    if not isinstance(init, Solution):
        return Guess(layout.conform(init, "init"))
    x = layout.conform(init.x, "init")
    multipliers = getattr(init, "y", None)
    if not isinstance(multipliers, tuple):  # It solved another kind of problem.
        return Guess(x)
    if len(multipliers) != len(terms):
        raise ValueError(
            f"`init` has multipliers for {len(multipliers)} terms, but there are "
            f"{len(terms)}. To start from its point alone, pass `init.x`."
        )
    y = tuple(
        layout_of(term.K.output, layout.dtype).conform(part, f"init.y[{index}]")
        for index, (term, part) in enumerate(zip(terms, multipliers, strict=True))
    )
    return Guess(x, y, init.status, init.state)
