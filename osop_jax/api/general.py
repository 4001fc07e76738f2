"""The front door for a kind of problem of your own."""

from typing import Any

import jax

from osop_jax.api.defaults import choose_method, choose_options, choose_working_dtype, front_door
from osop_jax.core import Method, Problem, driver
from osop_jax.core.arrays import as_array, float_dtype
from osop_jax.core.solution import Solution


@front_door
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
