"""The table of estimates, and whether the draws behind it can be trusted."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesmix.arrays import Floats
from bayesmix.posterior.diagnostics import ESS_LIMIT, R_HAT_LIMIT, Diagnostics
from bayesmix.posterior.display import format_summary
from bayesmix.posterior.draws import parameter_draws
from bayesmix.report.elements import row, table, tag, text
from bayesmix.report.section import Answer, Report, Section

_HEAD = "Parameter", "Mean", "95% interval", "Posterior", "SD", "Bulk ESS", "Tail ESS", "R-hat"


class Estimates(Section):
    anchor, title, position = "estimates", "Estimates", 20

    def content(self, report: Report) -> Iterator[Markup]:
        fit = report.fit
        report.answers["trust"] = "Can the draws be trusted?", judge_draws(fit.diagnostics)
        yield text(report.description.reading)
        yield from estimates(fit.summary(), parameter_draws(fit.model, fit.posterior)[1])


def estimates(summary: pd.DataFrame, values: Floats) -> Iterator[Markup]:
    enough = summary[["ess_bulk", "ess_tail"]].min(axis=1) >= ESS_LIMIT
    doubtful = (summary["r_hat"] >= R_HAT_LIMIT) | ~enough
    rows = (
        row(
            label,
            tag("strong", mean),
            f"{lower} to {upper}",
            _outline(values[i].ravel()),
            *(sd, *measures),
            class_="doubtful" if doubtful.iloc[i] else "",
        )
        for i, (label, mean, sd, lower, upper, *measures) in enumerate(
            format_summary(summary).itertuples()
        )
    )
    yield table(_HEAD, rows)
    yield text(
        "Intervals are equal-tailed.",
        tag("span", "A line across a posterior marks zero.", class_="wide"),
        "ESS, the effective number of draws, should be at least 400, and R-hat below 1.01.",
        class_="aside",
    )


def judge_draws(diagnostics: Diagnostics) -> Answer:
    """Say whether the draws can be trusted."""
    if problems := diagnostics.problems():
        return Answer("bad", "Not yet. Sampling has not converged.", problems)
    ess = int(np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail).min())
    precision = f"Every parameter has at least {ess:,} effective draws"
    if diagnostics.chains == 1:
        remedy = "but one chain has no other to be compared with. Fit again with chains=4."
        return Answer("unknown", "Unclear. Only one chain ran.", [f"{precision}, {remedy}"])
    agreement = f"and R-hat is at most {np.nanmax(diagnostics.r_hat):.3f}."
    return Answer("good", "Yes. The chains agree.", [f"{precision}, {agreement}"])


def _outline(values: Floats) -> Markup:
    """Trace a parameter's histogram for the table, in a 100 by 24 box, and locate zero."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0.0, 0.0)
    if not high > low:
        return Markup()
    counts = np.histogram((finite - low) / (high - low), 28, (0, 1))[0]
    smoothed = np.convolve(np.pad(counts, 1, mode="edge"), [1, 2, 1], mode="valid")
    corners = zip(np.linspace(0, 100, 28), 24 - 22 * smoothed / smoothed.max(), strict=True)
    points = " ".join(["0,24", *(f"{x:.1f},{y:.1f}" for x, y in corners), "100,24"])
    zero = tag("path", d=f"M{-100 * low / (high - low):.1f} 0v24") if low < 0 < high else ""
    box = {"viewBox": "0 0 100 24", "aria-hidden": "true"}
    return tag("svg", tag("polygon", points=points), zero, **box)
