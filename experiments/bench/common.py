"""The command line and the report that the benchmarks share."""

import argparse
import os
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
    found.add_argument("--device", help='where JAX runs, such as "cpu", "cuda" or "tpu"')
    return found


def use_device(platform: str) -> None:
    """Make it JAX's default, here and in any process that this one starts, or else exit."""
    # The host's callbacks need the CPU beside it.
    platforms = ",".join(dict.fromkeys([platform, "cpu"]))
    os.environ["JAX_PLATFORMS"] = platforms
    jax.config.update("jax_platforms", platforms)
    try:
        is_default = jax.devices()[0] in jax.devices(platform)
    except (RuntimeError, AssertionError) as error:
        raise SystemExit(f"JAX has no device {platform!r}. {error}") from error
    if not is_default:
        raise SystemExit(f"JAX had already started on {jax.default_backend()}, not {platform!r}.")


def start(name: str, options: argparse.Namespace) -> harness.Store:
    """Choose the device, turn to float64, turn off any stored programs, and open the results.

    The results of a named device have a folder of their own, so that a resumed run never mixes two.
    """
    if options.device:
        use_device(options.device)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    return harness.Store(name, fresh=options.fresh, folder=options.output / (options.device or ""))


def table(rows: Sequence[harness.Row], **columns: str) -> str:
    """A table of the rows' entries, each under its heading."""
    cells = ([row.get(key) for key in columns] for row in rows)
    return harness.markdown_table(list(columns.values()), cells)


def report(store: harness.Store, *parts: Any, peers: Sequence[str] = ()) -> None:
    """Print the parts and the hardware, and save them beside the results."""
    harness.report(store.path.with_suffix(".md"), *parts, harness.environment(*peers))
