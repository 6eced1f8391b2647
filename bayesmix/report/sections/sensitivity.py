"""Which estimates depend on the priors."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup

from bayesmix.checks.replicates import MOST_ROWS
from bayesmix.checks.sensitivity import THRESHOLD, power_scaling
from bayesmix.errors import InputError
from bayesmix.report.elements import row, table, text
from bayesmix.report.section import Report, Section


class Sensitivity(Section):
    anchor, title, position = "sensitivity", "Prior sensitivity", 70
    place = "folded"

    def content(self, report: Report) -> Iterator[Markup]:
        with_likelihood = len(report.observed.values) <= MOST_ROWS and not report.obstacle
        try:
            moves = power_scaling(report.model, report.draws, False, with_likelihood)
        except InputError as error:
            yield text(f"Left out. {error}")
            return
        flagged = moves[moves["diagnosis"] != ""].sort_values("prior", ascending=False)
        yield text(
            f"The prior matters for {len(flagged)} of {len(moves)} parameters, as is usual for "
            "the SD of few groups. Before relying on these, fit again with another prior."
            if len(flagged)
            else f"No parameter is sensitive to the prior: the most is {moves['prior'].max():.3f}.",
            "The prior, and then the likelihood, is raised to a power just above and below 1. A "
            f"posterior counts as sensitive if it moves by more than {THRESHOLD}, on ArviZ's "
            "scale.",
        )
        rows = [
            row(str(label), *("-" if np.isnan(x) else f"{x:.3f}" for x in sizes), diagnosis)
            for label, *sizes, diagnosis in flagged.itertuples()
        ]
        if rows:
            yield table(("Parameter", "To the prior", "To the likelihood", "Reading"), rows)
