"""Execute the case studies from top to bottom, and write each as an HTML page."""

import argparse
import logging
import os
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client.kernelspec import NATIVE_KERNEL_NAME, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbconvert import HTMLExporter
from rich.text import Text

FOLDER = Path(__file__).resolve().parent
SECONDS_A_CELL = 1200


def execute(notebook: nbformat.NotebookNode, environment: Mapping[str, str]) -> None:
    """Fill in the notebook's outputs, working in a folder that is then removed."""
    # With no folders to search, "python3" is this interpreter and never an installed kernel.
    kernel = AsyncKernelManager(
        kernel_name=NATIVE_KERNEL_NAME, kernel_spec_manager=KernelSpecManager(kernel_dirs=[])
    )
    client = NotebookClient(notebook, kernel, timeout=SECONDS_A_CELL, coalesce_streams=True)
    with TemporaryDirectory(prefix="bayesmix-") as folder:
        client.execute(cwd=folder, env=dict(environment), cleanup_kc=True)


def render(source: Path, page: Path, environment: Mapping[str, str]) -> None:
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Return 1 if any notebook failed, after trying them all."""
    notebooks = {path.stem: path for path in sorted(FOLDER.glob("*.ipynb"))}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(notebooks)}; by default all"
    )
    parser.add_argument("--quick", action="store_true", help="few draws, to check that they run")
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
            render(notebooks[name], page, environment)
        except Exception as error:
            failed.append(name)
            sys.stderr.write(f"{name} failed:\n{Text.from_ansi(str(error)).plain}\n")
        else:
            sys.stdout.write(f"{page} ({time.perf_counter() - started:.0f} s)\n")
            sys.stdout.flush()
    if failed:
        sys.stderr.write(f"{len(failed)} of {len(names)} failed: {', '.join(failed)}\n")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
