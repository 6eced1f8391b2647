"""What the analysis found, for a reader who knows no statistics."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from bayesmix.checks.findings.sentences import find
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.figures import canvas
from bayesmix.report.elements import image, tag, text
from bayesmix.report.section import Part, Report, Section


class Findings(Section):
    position, place = 0, "first"

    def parts(self, report: Report) -> Iterator[Part]:
        if not hasattr(report.model, "fitted_data"):
            return
        cards = []
        for finding in find(report.model, report.draws):
            card = tag("h3", finding.title) + text(finding.text)
            try:
                with collecting_warnings(), np.errstate(all="ignore"):
                    card += (
                        image(canvas.picture(finding.draw(), finding.title))
                        if finding.draw
                        else Markup()
                    )
            except InputError as error:
                card += text(f"It has no picture. {error}", class_="aside")
            cards.append(tag("figure", card))
        if cards:
            reading = text(
                "These are associations in the data, and not by themselves causes.",
                "Each is an average over the rows, with the other columns as they are, and holds "
                "for groups at large. So the model's line can differ from the raw data.",
                "Given the model, the true value lies in a 95% interval with probability 0.95.",
                class_="aside",
            )
            content = tag("h2", "What was found") + tag("div", *cards, class_="grid") + reading
            yield "findings", "Findings", content
