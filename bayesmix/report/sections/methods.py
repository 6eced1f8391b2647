"""The paragraph for a manuscript."""

from collections.abc import Iterator

from markupsafe import Markup

from bayesmix.report.elements import tag, text
from bayesmix.report.publishing import methods_text
from bayesmix.report.section import Report, Section


class Methods(Section):
    anchor, title, position = "methods", "Methods", 45

    def content(self, report: Report) -> Iterator[Markup]:
        paragraph, *equations, references = methods_text(report.fit).rsplit("\n\n", 2)
        yield text(paragraph)
        yield from (tag("pre", lines) for lines in equations)
        yield from (text(line, class_="aside reference") for line in references.splitlines())
