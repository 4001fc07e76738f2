"""The front doors for `f + g`, for sums of more terms, and for a kind of problem of your own."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from osop_jax.api.defaults import (
    choose_method,
    choose_options,
    choose_working_dtype,
    names_method_for,
)
from osop_jax.backend.compile import is_eager
from osop_jax.backend.platform import follows_data, has_float64
from osop_jax.backend.tracing.closure import has_fixed_precision
from osop_jax.composite.problem import Composite
from osop_jax.core import Method, Problem, driver, implicit
from osop_jax.core.arrays import as_array, float_dtype
from osop_jax.core.solution import Solution
from osop_jax.functions import zero
from osop_jax.functions.flattening import flatten_problem
from osop_jax.terms import widened
from osop_jax.terms.method import PrimalDualMethod
from osop_jax.terms.problem import SumOfTerms, TermsSolution, check_arguments


@follows_data
def solve_problem(
    problem: Problem,
    x0: Any,
    *,
    method: Method,
    tol: Any = None,
    max_iter: Any = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> Solution:
    """Run a method on a `Problem` of your own, as the other calls do on theirs.

    The solve can be jitted, batched, and differentiated in the problem's fields. For `max_iter`,
    `init`, `history`, `verbose`, `time_limit` and `working_dtype`, see `solve`.

    Args:
        problem: An instance of a subclass of `osop.core.Problem`.
        x0: The starting point: an array, or any pytree of arrays.
        method: An instance of a subclass of `osop.core.Method`.
        tol: The bound on the problem's residual: 1e-6 by default, and 1e-4 in float32.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be an osop.core.Problem, not {type(problem).__name__}.")
    chosen = choose_method(method, problem.kind)
    for name, value in (("problem", problem), ("method", chosen)):
        if jax.tree.leaves(value) == [value]:
            raise TypeError(f"`{name}` is not a pytree. Decorate its class with osop.core.pytree.")
    dtype = float_dtype(*jax.tree.leaves((problem, x0)))
    x = x0 if init is None else init
    memory = None
    if isinstance(init, Solution):
        x = init.x
        memory = init.state
    x = jax.tree.map(lambda leaf: as_array(leaf, "x0", dtype), x)
    working = choose_working_dtype(working_dtype, problem.kind, dtype, problem)
    options = choose_options(problem.kind, chosen, dtype, working, tol, max_iter, history, verbose)
    return driver.run(problem, chosen, (x, memory), options, time_limit)


@follows_data
def solve(
    f: Any,
    g: Any,
    x0: Any,
    *,
    terms: Sequence[tuple[Any, Any]] | None = None,
    method: Method | str | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    history: bool | str = False,
    verbose: bool | int = False,
    time_limit: float | None = None,
    working_dtype: Any = None,
) -> Solution:
    """Minimise `f(x) + g(x)`, or with `terms`, `f(x) + g(x) + Σ hᵢ(Kᵢx)`.

    The solve can be jitted, batched and differentiated, in the functions' data and in whatever
    they capture.

    Args:
        f: A smooth convex function: one from `osop.functions`, any JAX callable, or None.
        g: A function from `osop.functions` that has a prox, or None.
        x0: The starting point: an array, or any pytree of arrays. A complex leaf is a complex
            variable, and a real one stays real.
        terms: Pairs `(h, K)`. Each `h` has a prox. Each `K` is an operator, a matrix, a linear
            callable, or None for the identity. The result is then a `TermsSolution`.
        method: A value from `osop.methods`, or its name; by default `os_lbfgs`, or with `terms`,
            `os_primal_dual`.
        tol: The bound on `‖x − T(x)‖∞ / γ`. With 0, exactly `max_iter` iterations run. By
            default the test has no units: each entry of the gradient must be as small as a slight
            move of `x` could make it, and a Newton step must find no better point far away. With
            `terms` it bounds a relative KKT residual, by default 1e-6, or 1e-4 in float32.
        max_iter: The most iterations to make; by default 100,000.
        init: An earlier `Solution`, whose learned preconditioner is kept too, or a point. It
            takes the place of `x0`.
        history: True to record a `History`; "full" to record the iterates and the preconditioner
            as well.
        verbose: True to print progress, or the number of iterations between lines.
        time_limit: Seconds of iterating after which an eager call stops.
        working_dtype: The precision of the work, float32 or float64, whatever `jax_enable_x64` is.
            Results keep the precision of the data. By default the work does too, except that with
            `terms` it is in float64 unless `x` is a picture or the data is huge, and a
            derivative's is even then.

    Example:
        >>> import jax.numpy as jnp, osop_jax as osop
        >>> f = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
        >>> osop.solve(f, osop.functions.l1(1.0), jnp.zeros(2)).x.round(3).tolist()
        [2.0, 0.0]
    """
    if _needs_primal_dual(terms, method):
        chosen = choose_method(method, SumOfTerms.kind)
        terms = () if terms is None else terms
        is_ours = isinstance(chosen, PrimalDualMethod)
        prefers_proxes = is_ours and chosen.prefers_proxes
        summed, guess = check_arguments(
            f, g, x0, terms, init, prefers_proxes=prefers_proxes, stacks=is_ours
        )
        kind = "picture" if summed.objective.is_picture else summed.kind
        dtype = summed.precision
        working = choose_working_dtype(working_dtype, kind, dtype, summed)
        options = choose_options(kind, chosen, dtype, working, tol, max_iter, history, verbose)
        # What iterates in float32 for speed still needs float64 to find its kinks.
        widens = working_dtype is None and working == np.float32 and _may_widen(summed)
        attach = widened.attach if widens else implicit.attach
        return driver.run(summed, chosen, guess, options, time_limit, Partial(attach))

    x0, f, g = flatten_problem(zero() if f is None else f, zero() if g is None else g, x0, "x0")
    chosen = choose_method(method, Composite.kind)
    dtype = f.layout.dtype
    working = choose_working_dtype(working_dtype, Composite.kind, dtype, (f, g))
    options = choose_options(
        Composite.kind, chosen, dtype, working, tol, max_iter, history, verbose
    )
    # Eager calls in float64 share one program, whether or not they pass a `tol`.
    monitored = tol is None or (is_eager() and working == np.float64)
    default_tol = np.bool_(tol is None) if monitored else None
    problem = Composite(f, g, default_tol, bool(options.rows or options.verbose))
    if isinstance(init, Solution):
        start = f.layout.conform(init.x, "init"), init.state
    else:
        start = x0 if init is None else f.layout.conform(init, "init"), None
    solution = driver.run(problem, chosen, start, options, time_limit)
    return solution if terms is None else TermsSolution(**vars(solution), y=(), certificate=())


def _may_widen(problem: Problem) -> bool:
    return has_float64() and not has_fixed_precision(problem)


def _needs_primal_dual(terms: Any, method: Any) -> bool:
    is_empty = terms is None or (isinstance(terms, list | tuple) and not terms)
    return not is_empty or names_method_for(method, SumOfTerms.kind)
