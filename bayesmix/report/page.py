"""The report: one HTML file with its style and figures inside."""

from collections import Counter
from collections.abc import Iterator, Sequence
from importlib import import_module, resources
from os import PathLike
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from bayesmix.arrays import Seed
from bayesmix.data.table.frames import listing, plain_text, suggestion
from bayesmix.errors import InputError
from bayesmix.figures import canvas
from bayesmix.files import replacing, writable_path
from bayesmix.posterior.posterior import Posterior
from bayesmix.report.section import SECTIONS, Heading, Part, Report, Section

import_module("bayesmix.report.sections")


def write_report(
    fit: Posterior, path: str | PathLike[str], seed: Seed, progress: bool = True
) -> Path:
    return write_page(writable_path(path), render_report(fit, seed, progress))


def write_page(target: Path, page: str) -> Path:
    with replacing(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return target


def _sections() -> list[Section]:
    return [section() for section in sorted(SECTIONS, key=lambda x: x.position)]


def render_report(fit: Posterior, seed: Seed, progress: bool = True) -> str:
    """Build the page. One fit and one seed always give the same text."""
    report, placed = Report(fit, seed, progress), dict[str, list[Part]]()
    with canvas.report_style():
        for section in _sections():
            placed.setdefault(section.place, []).extend(section.parts(report))
    return render(report, **placed)


def render(
    heading: Heading,
    first: Sequence[Part] = (),
    shown: Sequence[Part] = (),
    folded: Sequence[Part] = (),
) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    frame, style = (
        (resources.files("bayesmix.report") / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css")
    )
    page = environment.from_string(frame)
    return page.render(report=heading, first=first, shown=shown, folded=folded, style=style)


def figures(fit: Posterior, seed: Seed) -> Iterator[tuple[str, Figure]]:
    """The report's figures by title, each section's only when it is reached."""
    report, seen = Report(fit, seed, progress=False), Counter[str]()
    for section in _sections():
        with canvas.report_style(), canvas.collecting() as collected:
            list(section.parts(report))
        for title, figure in collected:
            seen[title] += 1
            yield title + f" ({seen[title]})" * (seen[title] > 1), figure


def one_figure(fit: Posterior, name: str, seed: Seed) -> Figure:
    others = {}
    for title, figure in figures(fit, seed):
        if title == name:
            return figure
        others[title] = figure
    if len(alike := [x for x in others if plain_text(x) == plain_text(str(name))]) == 1:
        return others[alike[0]]
    raise InputError(
        f"The report has no figure {name!r}.{suggestion(str(name), others)} "
        f"It has {listing(list(others), 60)}."
    )
