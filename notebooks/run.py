"""Execute the notebooks with this interpreter, and keep the copies and figures in results/."""

import argparse
import base64
import os
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parent
_CELL_SECONDS = 1800


def execute(path: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs, and with nothing that tells of this machine or run."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is ipykernel in this interpreter, whatever is installed.
    specs = KernelSpecManager(kernel_dirs=[])
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook, kernel, timeout=_CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as folder:
        if os.name == "posix":  # Sockets in a private folder, not TCP ports.
            kernel.transport, kernel.ip = "ipc", os.path.join(folder, "kernel")
        client.execute(cwd=folder, cleanup_kc=True)
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in [o for o in cell.get("outputs", []) if o.get("name") == "stderr"]:
            if "SolveWarning" in output.text:
                raise CellExecutionError(output.text, "SolveWarning", "a solve failed")
            print(output.text, end="", file=sys.stderr)
            cell.outputs.remove(output)
    return notebook


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Write the notebook, and each of its figures beside it."""
    nbformat.write(notebook, path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    pictures = [o.data["image/png"] for o in outputs if "image/png" in o.get("data", {})]
    for number, picture in enumerate(pictures, 1):
        path.with_name(f"{path.stem}_{number}.png").write_bytes(base64.b64decode(picture))


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--in-place", action="store_true", help="also refresh the originals")
    parser.add_argument("--output", type=Path, default=FOLDER.parent / "results" / "notebooks")
    args = parser.parse_args(argv)
    if missing := [path for path in args.notebooks if not path.is_file()]:
        parser.error(f"{missing[0]} is not a file")
    args.output.mkdir(parents=True, exist_ok=True)
    failed = []
    for path in args.notebooks or sorted(FOLDER.glob("*.ipynb")):
        print(f"Executing {path.name}", file=sys.stderr, flush=True)
        try:
            notebook = execute(path)
        except CellExecutionError as error:
            print(error, file=sys.stderr)
            failed.append(path.name)
            continue
        save(notebook, args.output / path.name)
        if args.in_place:
            nbformat.write(notebook, path)
    print(f"Failed: {', '.join(failed)}" if failed else f"Wrote {args.output}", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
