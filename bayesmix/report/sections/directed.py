"""The checks that each look for a named misfit."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from bayesmix.arguments import generator
from bayesmix.checks.directed.table import search
from bayesmix.report import misfits
from bayesmix.report.section import Report, Section


class DirectedChecks(Section):
    anchor, title, position = "misfits", "Checks for a named misfit", 10

    def applies(self, report: Report) -> bool:
        if not report.obstacle and hasattr(report.model, "directed_checks"):
            report.search = search(report.fit, None, generator(report.seed))
        return bool(report.search and report.search.trials)

    def content(self, report: Report) -> Iterator[Markup]:
        assert report.search is not None
        with np.errstate(all="ignore"):
            yield from list(misfits.content(report.search))
