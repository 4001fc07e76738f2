"""The front door for families."""

import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from osop_jax.backend.compile import compiled
from osop_jax.backend.tracing.pytree import select
from osop_jax.core import Method, precision
from osop_jax.core.arrays import all_finite
from osop_jax.core.options import count
from osop_jax.core.solution import Status
from osop_jax.families.family import (
    Call,
    Family,
    Outcome,
    Trainer,
    checked_members,
    find_family,
    find_kind,
    try_method,
)
from osop_jax.families.programs import ConicTrainer, QPTrainer
from osop_jax.families.terms import TermsTrainer

TRAINERS: dict[str | None, type[Trainer]] = {
    "qp": QPTrainer,
    "conic": ConicTrainer,
    "terms": TermsTrainer,
}

_LEAST_MEMBERS = 4  # A quarter are held out, and that must be at least one.
_RATE = 0.1
# The count of work is rough, so a smaller saving than this may be none.
_LEAST_SAVING = 0.05
_PROGRESS_LINES = 10


def learn(
    solve: Callable[[Any, Any], Any],
    members: Any,
    *,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 200,
    seed: int = 0,
    verbose: bool = False,
) -> Method:
    """Return a method that is tuned to a family of QPs, conic programs or sums of terms.

    It trains on three quarters of the members and checks itself on the rest. Unless it solves as
    many of those as the default, with less work, it warns and returns the default. A learned method
    has the default's stopping test, statuses and derivatives, and hands the default any problem
    that it does not finish.

    Args:
        solve: `solve(member, method)` poses one member's problem, and passes `method` on to
            `solve_qp`, `solve_conic`, `solve` or a CVXPY `Layer`. It must work under `vmap`.
        members: A pytree of arrays whose leading axis runs over at least 4 members; a hundred or
            two is better. Those that hold NaN, or that have no solution, are left out.
        optimizer: Any Optax optimiser that needs only gradients. By default Adam, at a rate that
            falls from 0.1.
        steps: The budget, in steps of the optimiser. With 0 the best starting value is kept, which
            for a QP is the best scalar penalty.
        seed: Chooses the members that are held out, and those of each step.
        verbose: Print the progress and the result of the check.

    Returns:
        A `method` for problems of the same shape, which `osop.save` can store.

    Example:
        >>> import jax, numpy as np, osop_jax as osop
        >>> def solve(q, method):
        ...     return osop.solve_qp([[2.0, 1.0], [1.0, 2.0]], q, lb=0.0, method=method)
        >>> members = np.random.default_rng(0).normal(size=(40, 2))
        >>> method = osop.learn(solve, members, steps=20)
        >>> bool(jax.vmap(lambda q: solve(q, method))(2 * members).success.all())
        True
    """
    if not callable(solve):
        raise TypeError(f"`solve` must be a function of a member and a method, not {solve!r}.")
    steps = count(steps, "steps", low=0, high=10**9)
    optimizer = _checked_optimizer(optimizer, steps)
    rng = np.random.default_rng(count(seed, "seed", low=0, high=2**63))
    say = _print if verbose else _keep_quiet
    members, sound = checked_members(members)
    _require_enough(sound.size, len(jax.tree.leaves(members)[0]), "hold no NaN")

    default, kind = find_kind(solve, members)
    if kind not in TRAINERS:
        return _keep(default, "It learns only for QPs, conic programs and sums of terms.", say)
    chosen = rng.permutation(sound)[: TRAINERS[kind].most_members]
    family = find_family(solve, jax.tree.map(lambda leaf: leaf[chosen], members))
    options = family.calls.options
    with jax.enable_x64(jax.config.jax_enable_x64 or options.working is not None):  # type: ignore[attr-defined]
        if options.working is not None:  # It is trained as it will work.
            family = Family(Call(*precision.for_work(family.calls)), family.varies)
        method, report = _tuned(TRAINERS[kind], family, chosen.size, steps, optimizer, rng, say)
    if method is None:
        return _keep(default, report, say)
    say(report)
    return precision.converted(method, options.tol.dtype)


def _tuned(
    kind: type[Trainer],
    family: Family,
    size: int,
    steps: int,
    optimizer: optax.GradientTransformation,
    rng: np.random.Generator,
    say: Callable[[str], None],
) -> tuple[Method | None, str]:
    """A method that beats the default on `size` members, if training finds one, and a report."""
    batch = min(kind.batch, size)
    trainer = kind.of(_take(family, np.arange(batch)))

    baseline = _try_in_batches(family, trainer.default(), np.arange(size), batch)
    solvable = np.flatnonzero(baseline.status <= int(Status.STALLED))
    _require_enough(solvable.size, size, "have a solution")
    held_out, training = np.split(solvable, [solvable.size // 4])
    say(f"Training on {training.size} members, and checking on {held_out.size}.")

    starts = trainer.starts(_part(baseline, training))
    start = min(starts, key=lambda start: _rank(trainer, start, family, training, batch))
    batches = (np.resize(rng.permutation(training), batch) for _ in range(steps))
    trained = _train(trainer, start, family, batches, steps, optimizer, say)

    # Training looks a few iterations ahead, and can do harm beyond them.
    methods = [trainer.method(trained), trainer.method(start)][: 2 if steps else 1]
    trials = [(method, _try_in_batches(family, method, held_out, batch)) for method in methods]
    method, outcome = min(trials, key=lambda trial: _score(trainer, trial[1]))
    is_better, report = _compare(trainer, outcome, _part(baseline, held_out))
    return method if is_better else None, report


def _compare(trainer: Trainer, learned: Outcome, default: Outcome) -> tuple[bool, str]:
    """Whether the learned method beats the default on the same members, and a report."""
    failures, cost = _score(trainer, learned)
    default_failures, default_cost = _score(trainer, default)
    savings = trainer.cost(default) - trainer.cost(learned)
    # The members are a sample, so the saving must also be twice its standard error.
    needed = max(_LEAST_SAVING * default_cost, 2 * np.std(savings) / math.sqrt(savings.size))
    report = (
        f"Of {savings.size} held-out members the learned method solved {savings.size - failures} "
        f"and the default {savings.size - default_failures}. Their mean work was {cost:.3g} and "
        f"{default_cost:.3g} evaluations."
    )
    return failures <= default_failures and default_cost - cost > needed, report


def _print(line: str) -> None:
    print(line, flush=True)


def _keep_quiet(line: str) -> None:
    pass


def _keep(default: Method, reason: str, say: Callable[[str], None]) -> Method:
    message = f"`learn` has not beaten the default method, and returns the default. {reason}"
    say(message)
    warnings.warn(message, UserWarning, stacklevel=3)
    return default


def _checked_optimizer(optimizer: Any, steps: int) -> optax.GradientTransformation:
    if optimizer is None:
        return optax.adam(optax.cosine_decay_schedule(_RATE, max(steps, 1)))
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an Optax optimiser, such as optax.adam(0.1), not {optimizer!r}."
        )
    return optimizer


def _require_enough(usable: int, given: int, quality: str) -> None:
    if usable < _LEAST_MEMBERS:
        found = f"there are {given}" if usable == given else f"only {usable} of {given} {quality}"
        raise ValueError(f"`learn` needs at least {_LEAST_MEMBERS} members, but {found}.")


_take = compiled(Family.take)


def _part(outcome: Outcome, members: Any) -> Outcome:
    return jax.tree.map(lambda leaf: leaf[members], outcome)


def _try_in_batches(family: Family, method: Method, members: np.ndarray, batch: int) -> Outcome:
    """Solve these members in batches of one size, so that one program serves them all."""
    padded = np.resize(members, (math.ceil(members.size / batch), batch))
    outcomes = [try_method(_take(family, row), method) for row in padded]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: members.size], *outcomes)


def _score(trainer: Trainer, outcome: Outcome) -> tuple[int, float]:
    """How many members were not solved, and the mean cost."""
    failures = np.sum(outcome.status != int(Status.SOLVED))
    return int(failures), float(np.mean(trainer.cost(outcome)))


def _rank(trainer: Trainer, start: Any, family: Family, members: np.ndarray, batch: int) -> Any:
    """A key that is least for the best start."""
    if trainer.loss_ranks_starts:
        return float(
            _loss_and_gradient(trainer, start, _take(family, np.resize(members, batch)))[0]
        )
    few = members[: 2 * batch]
    return _score(trainer, _try_in_batches(family, trainer.method(start), few, batch))


@compiled
def _loss_and_gradient(trainer: Trainer, parameters: Any, family: Family) -> tuple[Array, Any]:
    """The mean loss, which is infinite if it cannot be had, and its gradient."""
    loss, gradient = jax.value_and_grad(lambda p: jnp.mean(trainer.loss(p, family)))(parameters)
    return jnp.where(jnp.isnan(loss), jnp.inf, loss), gradient


def _train(
    trainer: Trainer,
    parameters: Any,
    family: Family,
    batches: Iterable[np.ndarray],
    steps: int,
    optimizer: optax.GradientTransformation,
    say: Callable[[str], None],
) -> Any:
    """Take one step of the optimiser on each batch of members."""
    optimizer = optax.with_extra_args_support(optimizer)

    @compiled
    def update(parameters: Any, state: Any, loss: Array, gradient: Any) -> tuple[Any, Any]:
        changes, new_state = optimizer.update(gradient, state, parameters, value=loss)
        moved = optax.apply_updates(parameters, changes)
        # One member that overflows must not end the training.
        return select(all_finite(*jax.tree.leaves(moved)), (moved, new_state), (parameters, state))

    state = optimizer.init(parameters)
    stride = math.ceil(steps / _PROGRESS_LINES)
    losses = []
    for step, members in enumerate(batches, 1):
        loss, gradient = _loss_and_gradient(trainer, parameters, _take(family, members))
        parameters, state = update(parameters, state, loss, gradient)
        losses.append(float(loss))
        if step % stride == 0 or step == steps:
            say(f"Step {step} of {steps}: loss {np.mean(losses[-stride:]):.3f}")
    return parameters
