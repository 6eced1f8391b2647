"""The manual's examples run and show their output, and its links lead somewhere."""

import re
from functools import partial

import pymc as pm
import pytensor
import pytest
from markdown import markdown
from PIL import Image

from bayesmix.errors import collecting_warnings
from bayesmix.results import model as results_model
from docs.tools.examples import EXAMPLE, PAGES, ROOT, refresh, run
from docs.tools.markup import Markup

LOCAL_LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)(?:#([^)\s]+))?\)")
LINKING = [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "case_studies" / "README.md"]


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def without_warnings(function, *arguments):
    with collecting_warnings():
        return function(*arguments)


def test_the_readme_has_an_example():
    assert examples(ROOT / "README.md")


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name)
def test_examples_run_converge_and_show_their_output(page, tmp_path, monkeypatch):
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
        for example in examples(page):
            run(page, example, namespace)
            assert example["output"] or "print(" not in example["code"], "run `make examples`"


def test_refreshing_a_page_replaces_its_output_and_pictures(tmp_path):
    quiet = '```python\nfrom PIL import Image\nImage.new("RGB", (1800, 60)).save("a.png")\n```\n'
    loud = "\n![A picture](a.png)\n\n```python\nprint(6 * 7)\n```\n"
    stale, rest = "\n```text\nstale\n```\n", "\nWords.\n\n```text\nkept\n```\n"
    page = tmp_path / "page.md"
    page.write_text(quiet + stale + loud + stale + rest, encoding="utf-8")
    refresh(page)
    assert page.read_text(encoding="utf-8") == quiet + loud + "\n```text\n42\n```\n" + rest
    with Image.open(tmp_path / "a.png") as picture:
        assert picture.size == (900, 30)


def test_the_navigation_has_every_page_and_no_other():
    listed = re.findall(r'"([^"]+\.md)"', (ROOT / "zensical.toml").read_text(encoding="utf-8"))
    assert sorted(ROOT / "docs" / path for path in listed) == PAGES[1:]


@pytest.mark.parametrize("page", LINKING, ids=name)
def test_links_lead_to_a_file_and_heading(page):
    for path, anchor in LOCAL_LINK.findall(page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_equations_are_typeset_and_code_is_left_alone():
    page = "```math\na \\sim b\n```\n\n$$c = d$$\n\nWith $e$, but not `d$x + d$y`."
    html = markdown(page, extensions=[Markup()])
    assert html.count('display="block"') == 2
    assert html.count('display="inline"') == 1
    assert "<code>d$x + d$y</code>" in html
