"""What the benchmark suites share: stored results, timing, tolerances, means and reports."""

import contextlib
import json
import math
import os
import platform
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

RESULTS = Path(__file__).resolve().parents[2] / "results"
TOLERANCES = tuple(10.0**-k for k in range(1, 15))

Row = dict[str, Any]
T = TypeVar("T")


def progress(text: str) -> None:
    """Print a line on standard error, with the time of day."""
    print(time.strftime("%H:%M:%S"), text, file=sys.stderr, flush=True)


class Store:
    """Result rows in `<folder>/<name>.jsonl`. A row that is already there is not measured again."""

    def __init__(self, name: str, *, fresh: bool = False, folder: Path = RESULTS) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / f"{name}.jsonl"
        text = "" if fresh or not self.path.exists() else self.path.read_text()
        whole = text[: text.rfind("\n") + 1]  # An interrupted run may leave half a line.
        if fresh or whole != text:
            self.path.write_text(whole)
        self.rows: list[Row] = [json.loads(line) for line in whole.splitlines()]

    def select(self, **key: Any) -> list[Row]:
        """The rows that have these values."""
        return [row for row in self.rows if all(row.get(k) == v for k, v in key.items())]

    def run(self, measure: Callable[[], Row], **key: Any) -> Row:
        """The row with this key of strings and numbers. If it is new, measure, save and show it."""
        if found := self.select(**key):
            return found[0]
        line = json.dumps(key | measure(), default=lambda array: array.tolist())
        with self.path.open("a") as file:
            file.write(line + "\n")
        self.rows.append(row := json.loads(line))
        shown = (f"{k}={_cell(v)}" for k, v in row.items() if not isinstance(v, list))
        progress(f"[{len(self.rows)}] " + " ".join(shown))
        return row


class Timing(NamedTuple):
    """The seconds that the first call and the best later call took, and the last result."""

    first: float
    warm: float
    result: Any

    @property
    def compile(self) -> float:
        """What the first call cost beyond a warm one."""
        return max(self.first - self.warm, 0.0)


def timed(call: Callable[[], Any], *, repeats: int = 5, budget: float = 2.0) -> Timing:
    """Time a first call, then up to `repeats` warm ones: one, and more while `budget` s last.

    JAX results are waited for. `first` includes compiling only if no earlier call had the same
    shapes; call `jax.clear_caches()` beforehand to be sure.
    """
    seconds: list[float] = []
    while len(seconds) < 2 or (len(seconds) <= repeats and sum(seconds[1:]) < budget):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return Timing(seconds[0], min(seconds[1:]), result)


@contextlib.contextmanager
def cut_off(seconds: float) -> Iterator[None]:
    """Leave the block once Python runs after so many seconds, on a system that has alarms."""

    def ring(*_: Any) -> None:
        raise TimeoutError

    if not hasattr(signal, "setitimer"):
        yield
        return
    handler = signal.signal(signal.SIGALRM, ring)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        with contextlib.suppress(TimeoutError):
            yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)


def loosest_tolerance(
    solve: Callable[[float], T],
    passes: Callable[[T], bool],
    tolerances: Iterable[float] = TOLERANCES,
    *,
    give_up_after: float = math.inf,
) -> float | None:
    """The loosest tolerance at which `solve`'s result passes the outside check, or None.

    The search ends at a failed solve of `give_up_after` seconds, as tighter ones take longer.
    """
    for tolerance in sorted(tolerances, reverse=True):
        start = time.perf_counter()
        result = solve(tolerance)
        seconds = time.perf_counter() - start
        if passes(result):
            return tolerance
        if seconds >= give_up_after:
            break
    return None


def geometric_mean(values: Iterable[float], *, shift: float = 0.0) -> float:
    """`exp(mean(log(value + shift))) − shift`; NaN of no values."""
    logs = np.log(np.fromiter(values, float) + shift)
    return float(np.exp(logs.mean()) - shift) if logs.size else math.nan


def shifted_geometric_mean(
    seconds: Iterable[float | None], *, shift: float = 0.01, failure: float = 10.0
) -> float:
    """The shifted mean of times. None, NaN and any time past `failure` count as `failure`."""
    return geometric_mean(np.fmin(np.array(list(seconds), float), failure), shift=shift)


def _cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return str(value).replace("|", "\\|")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose floats have three digits, and whose None and NaN are dashes."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(map(_cell, row))} |" for row in (header, rule, *rows))


def report(path: Path, *paragraphs: str) -> None:
    """Write a report in Markdown, and show it."""
    text = "\n\n".join(paragraphs)
    path.write_text(text + "\n", encoding="utf-8")
    print(text)
    progress(f"Wrote {path}")


def save_profile(
    costs: Mapping[str, Sequence[float | None]], path: Path, *, title: str, measure: str = "time"
) -> None:
    """Save the performance profile of each solver's costs, where a failure is None."""
    from matplotlib.figure import Figure

    from osop_jax import plotting

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    plotting.performance_profile(costs, measure=measure, ax=figure.subplots()).set_title(title)
    figure.savefig(path, dpi=150)


def environment(*peers: str) -> str:
    """One line that names the processor, the cores, and the versions of JAX and of the peers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    packages = ("osop-jax", "jax", "numpy", "scipy", *peers)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    return (
        f"{_processor()}, {cores} cores, {platform.system()}, JAX on {jax.default_backend()}; "
        f"Python {platform.python_version()}, {versions}."
    )


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    lines = listing.read_text().splitlines() if listing.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
