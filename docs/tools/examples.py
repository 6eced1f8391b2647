"""Run the examples of the manual's pages, and write what they print and draw into the pages.

A page's `python` blocks run in order, as one script, in an empty folder. What a block prints goes
into a `text` block straight after it. A PNG file that it saves replaces the page's picture of
that name, and so does the top of an HTML file, as Chromium shows it.
"""

import argparse
import io
import re
import shutil
import sys
import warnings
from collections.abc import Sequence
from contextlib import chdir, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import fill
from typing import Any

import pandas as pd
from PIL import Image
from playwright.sync_api import sync_playwright

from bayesmix import BayesmixWarning, ConvergenceWarning

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>.*?)^```\n)(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.MULTILINE | re.DOTALL,
)
PICTURE = re.compile(r"!\[[^]]*\]\(([^)]+\.png)\)")
COLUMNS = 100
PIXELS = 900


def run(page: Path, example: re.Match[str], namespace: dict[str, Any]) -> str:
    """Run one block, and return what it printed, with bayesmix's warnings in their places."""
    # Padded, so that a traceback shows the page's own line numbers.
    code = "\n" * example.string.count("\n", 0, example.start("code")) + example["code"]
    printed = io.StringIO()

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if issubclass(category, BayesmixWarning):
            printed.write(f"{category.__name__}: {message}\n")

    table_width = pd.option_context("display.width", COLUMNS, "display.max_columns", 20)
    with warnings.catch_warnings(), redirect_stdout(printed), table_width:
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        exec(compile(code, page, "exec"), namespace)
    return "\n".join(fill(line, COLUMNS) for line in printed.getvalue().splitlines()).strip("\n")


def photograph(report: Path, picture: Path) -> None:
    """Save the first screen of an HTML file."""
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1040, "height": 615})
        tab.goto(report.resolve().as_uri())
        tab.screenshot(path=picture)


def shrink(source: Path, target: Path) -> None:
    """Store a picture no wider than a page, in few colours."""
    picture = Image.open(source).convert("RGB")
    picture.thumbnail((PIXELS, picture.height))
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(target, "PNG", optimize=True)


def refresh(page: Path) -> None:
    """Replace the outputs and pictures of one page."""
    namespace = {"__name__": "__main__"}

    def with_output(example: re.Match[str]) -> str:
        output = run(page, example, namespace)
        return example["block"] + (f"\n```text\n{output}\n```\n" if output else "")

    before = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        after = EXAMPLE.sub(with_output, before)
        if page.read_text(encoding="utf-8") != before:
            raise RuntimeError(f"{page.name} was edited while its examples ran; run them again.")
        for link in PICTURE.findall(after):
            drawn = Path(Path(link).name)
            if (report := drawn.with_suffix(".html")).exists() and not drawn.exists():
                photograph(report, drawn)
            if drawn.exists():
                shrink(drawn, page.parent / link)
    page.write_text(after, encoding="utf-8", newline="\n")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES, help="by default, all")
    for page in parser.parse_args(arguments).pages:
        sys.stderr.write(f"{page}\n")
        refresh(page.resolve())


if __name__ == "__main__":
    main()
