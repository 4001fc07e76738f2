"""The command line and the report that the benchmarks share."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from experiments.bench import harness

OURS = "osop-jax"


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark has."""
    found = argparse.ArgumentParser(description=description)
    found.add_argument("--fresh", action="store_true", help="measure everything again")
    found.add_argument("--output", type=Path, default=harness.RESULTS, help="the results folder")
    return found


def start(name: str, options: argparse.Namespace) -> harness.Store:
    """Turn to float64, turn off any stored programs, and open the benchmark's results."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return harness.Store(name, fresh=options.fresh, folder=options.output)


def table(rows: Sequence[harness.Row], **columns: str) -> str:
    """A table of the rows' entries, each under its heading."""
    cells = ([row.get(key) for key in columns] for row in rows)
    return harness.markdown_table(list(columns.values()), cells)


def report(store: harness.Store, *parts: Any, peers: Sequence[str] = ()) -> None:
    """Print the parts and the hardware, and save them beside the results."""
    harness.report(store.path.with_suffix(".md"), *parts, harness.environment(*peers))
