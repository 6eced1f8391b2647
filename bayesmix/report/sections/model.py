"""The model and its priors, in words."""

from collections.abc import Iterator

from bayesmix.report.elements import pairs, tag
from bayesmix.report.section import Part, Report, Section


class Model(Section):
    position, place = 25, "folded"

    def parts(self, report: Report) -> Iterator[Part]:
        halves = {"Model": report.description.facts, "Priors": report.description.priors}
        columns = (tag("div", tag("h2", title), pairs(items)) for title, items in halves.items())
        yield "model", "Model", tag("div", *columns, class_="grid")
