"""The report: one HTML file with its style and figures inside."""

from importlib import import_module, resources
from os import PathLike
from pathlib import Path

import jinja2

from bayesmix.arrays import Seed
from bayesmix.figures import canvas
from bayesmix.files import replacing, writable_path
from bayesmix.posterior.posterior import Posterior
from bayesmix.report.section import SECTIONS, Report

import_module("bayesmix.report.sections")


def write_report(
    fit: Posterior, path: str | PathLike[str], seed: Seed, progress: bool = True
) -> Path:
    target = writable_path(path)
    page = render_report(fit, seed, progress)
    with replacing(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return target


def render_report(fit: Posterior, seed: Seed, progress: bool = True) -> str:
    """Build the page. One fit and one seed always give the same text."""
    report, sections = Report(fit, seed, progress), sorted(SECTIONS, key=lambda x: x.position)
    with canvas.report_style():
        parts = [part for section in sections for part in section().parts(report)]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    frame, style = (
        (resources.files("bayesmix.report") / name).read_text(encoding="utf-8")
        for name in ("page.html", "page.css")
    )
    return environment.from_string(frame).render(report=report, parts=parts, style=style)
