"""Execute the case studies from top to bottom, and write each as an HTML page."""

import argparse
import base64
import io
import logging
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import nbformat
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbconvert import HTMLExporter
from PIL import Image
from rich.text import Text

FOLDER = Path(__file__).resolve().parent
SECONDS_A_CELL = 1200
WARNING = re.compile(r"(?:Bayesmix|Convergence)Warning: .*\n")
PROGRESS = re.compile(r"━|^\s*$")


def execute(notebook: nbformat.NotebookNode, environment: Mapping[str, str]) -> None:
    """Fill in the notebook's outputs, working in a folder that is then removed."""
    # With no folders to search, "python3" is this interpreter and never an installed kernel.
    kernel = AsyncKernelManager(
        kernel_name=NATIVE_KERNEL_NAME, kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(notebook, kernel, timeout=SECONDS_A_CELL, coalesce_streams=True)
    with TemporaryDirectory(prefix="bayesmix-") as folder:
        client.execute(cwd=folder, env=dict(environment), cleanup_kc=True)


def in_few_colours(encoded: str) -> str:
    """Make a notebook's picture about a third of its size."""
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(encoded))), io.BytesIO()
    picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(
        smaller, "PNG", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def lasting(outputs: Sequence[nbformat.NotebookNode]) -> Iterator[nbformat.NotebookNode]:
    """The results and bayesmix's warnings, without progress bars or this machine's paths."""
    for output in outputs:
        data = output.get("data", {})
        if "image/png" in data:
            data["image/png"] = in_few_colours(data["image/png"])
        if output.get("name") == "stderr":
            output.text = "".join(WARNING.findall(output.text))
        if output.get("text") or (data and not PROGRESS.search(data.get("text/plain", ""))):
            yield output


def store(notebook: nbformat.NotebookNode, source: Path) -> None:
    """Save the results in the notebook's file, without what differs between machines."""
    notebook.metadata.language_info = {"name": "python"}
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.metadata.pop("execution", None)
            cell.outputs = list(lasting(cell.outputs))
    nbformat.write(notebook, source)  # type: ignore[no-untyped-call]


def render(source: Path, page: Path, environment: Mapping[str, str]) -> nbformat.NotebookNode:
    """Run one notebook. If a cell fails, the page shows the outputs up to its error."""
    page.unlink(missing_ok=True)
    notebook = nbformat.read(source, as_version=4)  # type: ignore[no-untyped-call]
    try:
        execute(notebook, environment)
    finally:
        exporter = HTMLExporter()  # type: ignore[no-untyped-call]
        exporter.log.setLevel(logging.ERROR)
        html, _ = exporter.from_notebook_node(notebook, {"metadata": {"name": source.stem}})
        page.write_text(html, encoding="utf-8")
    return cast("nbformat.NotebookNode", notebook)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 1 if any notebook failed, after trying them all."""
    notebooks = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(notebooks)}; by default all"
    )
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="few draws, to check that they run")
    mode.add_argument("--store", action="store_true", help="also save the results in the notebooks")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("output/case-studies"),
        metavar="DIR",
        help="where to write the pages (default: %(default)s)",
    )
    options = parser.parse_args(arguments)
    names = [Path(name).stem for name in options.names] or list(notebooks)
    if not notebooks:
        parser.error(f"there are no notebooks in {FOLDER}")
    if unknown := [name for name in names if name not in notebooks]:
        parser.error(f"no case study {unknown[0]!r}; choose from {', '.join(notebooks)}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.out}: {error.strerror}")

    environment = dict(os.environ) | ({"BAYESMIX_QUICK": "1"} if options.quick else {})
    failed = []
    for name in names:
        page, started = options.out / f"{name}.html", time.perf_counter()
        try:
            executed = render(notebooks[name], page, environment)
        except Exception as error:
            failed.append(name)
            sys.stderr.write(f"{name} failed:\n{Text.from_ansi(str(error)).plain}\n")
        else:
            if options.store:
                store(executed, notebooks[name])
            sys.stdout.write(f"{page} ({time.perf_counter() - started:.0f} s)\n")
            sys.stdout.flush()
    if failed:
        sys.stderr.write(f"{len(failed)} of {len(names)} failed: {', '.join(failed)}\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
