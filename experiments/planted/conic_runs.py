"""Runs planted conic programs alone or in batches, with one compiled program for many."""

import argparse
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import osop_jax as osop
from experiments.planted.conic_families import FAMILIES, SETTINGS

MODES = ("alone", "own", "shared")
"""One by one, or under `vmap` with their own or with shared `Q` and `A`."""

BATCH = 8


@functools.cache
def _compiled(function: Any, cones: osop.Cones, mode: str, jit: Any) -> Callable[..., Any]:
    solve = functools.partial(function, cones)

    def batch(*data: Any) -> Any:
        if mode == "own":
            return jax.vmap(solve)(*data)
        Q, q, A, *rest = data
        return jax.vmap(lambda q, *rest: solve(Q[0], q, A[0], *rest))(q, *rest)

    return jit(solve if mode == "alone" else batch)


class Run(NamedTuple):
    """How programs are solved. `function` takes the cones, then `Q`, `q`, `A` and more vectors."""

    function: Callable[..., Any]
    cones: osop.Cones
    dtype: Any = np.float64
    mode: str = "alone"
    jit: Callable[..., Any] = jax.jit

    def batches(self, count: int) -> list[list[tuple[int, int]]]:
        """The seed and the member of about so many programs, in whole batches."""
        starts = range(0, count, BATCH)
        if self.mode == "shared":
            return [[(start // BATCH, member) for member in range(BATCH)] for start in starts]
        return [[(start + k, 0) for k in range(BATCH)] for start in starts]

    def solve(self, batch: Sequence[Sequence[np.ndarray]]) -> list[Any]:
        """The result for each member's data, once that is rounded."""
        solve = _compiled(self.function, self.cones, self.mode, self.jit)
        data = [np.stack(parts).astype(self.dtype) for parts in zip(*batch, strict=True)]
        with jax.enable_x64(self.dtype == np.float64):
            if self.mode == "alone":
                return [jax.device_get(solve(*member)) for member in zip(*data, strict=True)]
            return list(zip(*jax.device_get(solve(*data)), strict=True))

    def reference(self, *data: np.ndarray) -> Any:
        """The result for one program in float64."""
        return self._replace(dtype=np.float64, mode="alone").solve([data])[0]


def main(
    description: str | None,
    function: Callable[..., Any],
    outcomes: Callable[[Run, dict[str, float], int], Iterable[str]],
    names: Sequence[str],
) -> None:
    """Print how often each of the `names` is among the `outcomes`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--count", type=int, default=5120, help="programs in each row")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--precisions", nargs="+", default=["float64", "float32"])
    parser.add_argument("--modes", nargs="+", choices=MODES, default=["alone"])
    parser.add_argument("--settings", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--by-setting", action="store_true", help="split each row by scaling")
    given = parser.parse_args()
    share = given.count // len(given.settings)
    print(f"| Cones | Data | Mode | Scaling | {' | '.join(names)} |")
    print("|---|---|---|---|" + "---:|" * len(names))
    for family, dtype, mode in itertools.product(given.families, given.precisions, given.modes):
        run = Run(function, FAMILIES[family], np.dtype(dtype), mode)
        rows = {name: Counter(outcomes(run, SETTINGS[name], share)) for name in given.settings}
        if not given.by_setting:
            rows = {"each": sum(rows.values(), Counter())}
        for setting, counts in rows.items():
            cells = " | ".join(str(counts[name]) for name in names)
            print(f"| {family} | {dtype} | {mode} | {setting} | {cells} |", flush=True)
