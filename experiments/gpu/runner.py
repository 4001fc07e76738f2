"""Runs each case in a process of its own, so that a crash or a hang loses no other.

Compiling takes most of the time, so the processes run side by side. Each holds a shared lock, and
trades it for the exclusive one to time something. So a clock only runs while all others rest.
"""

import contextlib
import fcntl
import json
import multiprocessing
import os
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from pathlib import Path

import jax

import osop_jax as osop
from experiments.bench.harness import Row, progress

Quiet = Callable[[], AbstractContextManager[None]]
Case = Callable[[Quiet], Iterator[Row]]
"""It yields rows as it gets them. Within `quiet()` it has the machine to itself."""


def is_rehearsal() -> bool:
    """Whether there is no accelerator."""
    return jax.default_backend() == "cpu"


@contextlib.contextmanager
def on_the_cpu() -> Iterator[None]:
    """The CPU, and its own route."""
    with jax.default_device(jax.devices("cpu")[0]), osop.route_for("cpu"):
        yield


def run_all(cases: dict[str, Case], folder: Path, *, jobs: int, seconds: float) -> list[Row]:
    """The rows of all cases. One that fails or is cut off keeps its rows, and gains one more."""
    folder.mkdir(parents=True, exist_ok=True)
    deadline = time.monotonic() + seconds
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # They share the card.

    def run(name: str) -> list[Row]:
        path = folder / f"{name.replace('/', '-')}.jsonl"
        path.write_text("")
        ending = _in_a_process(cases[name], path, deadline)
        progress(f"{name}: {ending or 'done'}")
        rows = [json.loads(line) for line in path.read_text().splitlines()]
        rows += [{"verdict": ending, "is_fault": True}] if ending else []
        return [{"case": name} | row for row in rows]

    with ThreadPoolExecutor(jobs) as pool:
        return [row for rows in pool.map(run, cases) for row in rows]


def _in_a_process(case: Case, path: Path, deadline: float) -> str | None:
    """Why the case did not end by itself, if it did not."""
    if time.monotonic() >= deadline:
        return "not reached"
    process = multiprocessing.get_context("spawn").Process(target=_work, args=(case, path))
    process.start()
    process.join(deadline - time.monotonic())
    if process.exitcode is None:
        process.kill()
        process.join()
        return "cut off"
    return f"crashed with code {process.exitcode}" if process.exitcode else None


def _work(case: Case, path: Path) -> None:
    with path.with_name("lock").open("w") as lock, path.open("a", buffering=1) as rows:

        @contextlib.contextmanager
        def quiet() -> Iterator[None]:
            fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.flock(lock, fcntl.LOCK_SH)

        fcntl.flock(lock, fcntl.LOCK_SH)
        warnings.simplefilter("ignore", osop.SolveWarning)  # Each answer is judged from outside.
        # A rehearsal is nearly all compiling.
        jax.config.update("jax_disable_most_optimizations", is_rehearsal())
        try:
            with osop.route_for("gpu") if is_rehearsal() else contextlib.nullcontext():
                for row in case(quiet):
                    print(json.dumps(row | {"machine": _machine()}), file=rows)
        except Exception as error:
            traceback.print_exc()
            print(json.dumps({"verdict": failure(error), "is_fault": True}), file=rows)


def failure(error: Exception) -> str:
    """An error in a few words, for a cell of the table."""
    return f"{type(error).__name__}: {error}".splitlines()[0][:120]


def _machine() -> str:
    card = "A rehearsal on the CPU" if is_rehearsal() else jax.devices()[0].device_kind
    return (
        f"{card}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__}."
    )
