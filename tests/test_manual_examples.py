"""The manual's examples run, and its links lead somewhere.

A page's `python` blocks run in order, as one script. Mark a fragment as `py` instead.
"""

import re
from functools import partial
from pathlib import Path

import pymc as pm
import pytensor
import pytest

from bayesmix.errors import collecting_warnings
from bayesmix.results import model as results_model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
LOCAL_LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?\)")


def examples(page):
    """Each block, padded so that a traceback shows the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(1)) + block[1] for block in EXAMPLE.finditer(text)
    ]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def without_warnings(function, *arguments):
    with collecting_warnings():
        return function(*arguments)


def test_the_readme_has_an_example():
    assert examples(ROOT / "README.md")


@pytest.mark.filterwarnings("error::bayesmix.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run_and_their_fits_converge(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # `fit` runs in full. `pm.sample` is cut short, since the step's own tests check its draws.
    brief = {"draws": 20, "tune": 20, "chains": 1, "compute_convergence_checks": False}
    monkeypatch.setattr(pm, "sample", partial(pm.sample, **brief))
    # So few draws cannot converge, and `from_draws` rightly says so.
    quiet = partial(without_warnings, results_model.fit_from_draws)
    monkeypatch.setattr(results_model, "fit_from_draws", quiet)
    namespace = {"__name__": "__main__"}
    # For so few draws, compiling PyTensor's graphs would take most of the time.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        for source in examples(page):
            exec(compile(source, page, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_heading(page):
    for path, anchor in LOCAL_LINK.findall(page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target)
