"""Each row, predicted from the others."""

from collections.abc import Iterator

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from bayesmix.checks import importance
from bayesmix.checks.pointwise import RowChecks, check_rows, uniform_band
from bayesmix.figures import canvas
from bayesmix.figures.canvas import ALERT, BAND, INK, MODEL, RULE, Picture
from bayesmix.posterior.protocol import Observed
from bayesmix.report.elements import gallery, row, table, tag, text
from bayesmix.report.section import Report, Section

_INFLUENTIAL_ROWS = 5
_MOST_K_POINTS = 1500


class LeaveOneOut(Section):
    anchor, title, position = "loo", "Leave-one-out", 60
    place = "folded"

    def applies(self, report: Report) -> bool:
        return not report.obstacle

    def content(self, report: Report) -> Iterator[Markup]:
        observed = report.observed
        checks = check_rows(report.model, report.draws, report.rows, report.rng, report.progress)
        elpd, error = importance.total_with_error(checks.elpd)
        unreliable, limit = int(np.sum(checks.pareto_k > checks.pareto_limit)), checks.pareto_limit
        cause = "dominate a small group" if observed.groups else "have unusual covariates"
        yield text(
            f"Over {report.scope}, each predicted from the others, the expected log predictive "
            f"density (elpd) is {elpd:,.1f} with standard error {error:,.1f}. The effective number "
            f"of parameters in those rows is {checks.effective_parameters.sum():,.1f}.",
            f"Pareto k exceeds {limit:.2f} in {unreliable:,} of the rows, so these "
            f"results may be too optimistic. Such rows are outliers, or {cause}."
            if unreliable
            else f"No row has Pareto k above {limit:.2f}, so these results are reliable.",
        )
        yield gallery([_loo_pit(checks, report.rng), _influence(checks)])
        yield tag("h3", "Most influential rows")
        rows = (
            row(
                canvas.level_text(checks.labels[i]),
                _response_text(observed, int(checks.rows[i])),
                *(f"{values[i]:.2f}" for values in (checks.pareto_k, checks.pit, checks.elpd)),
            )
            for i in np.argsort(-checks.pareto_k, kind="stable")[:_INFLUENTIAL_ROWS]
        )
        yield table(("Row label", "Response", "Pareto k", "LOO-PIT", "elpd"), rows)


def _response_text(observed: Observed, row: int) -> str:
    value = observed.values[row]
    if len(observed.categories):
        return observed.categories[list(observed.scores).index(value)]
    if observed.events is not None:
        return f"{value:.6g}" + ("" if observed.events[row] else " (censored)")
    if observed.trials is not None:
        return f"{value:,.0f} of {observed.trials[row]:,.0f}"
    return f"{value:.6g}" if observed.kind == "continuous" else f"{value:,.0f}"


def _loo_pit(checks: RowChecks, rng: np.random.Generator) -> Picture:
    grid = np.linspace(0, 1, 101)
    band = np.pad(uniform_band(len(checks.pit), grid[1:-1], rng), 1)
    ecdf = np.searchsorted(np.sort(checks.pit), grid[1:-1], side="right") / len(checks.pit)
    figure, axes = canvas.new_axes("LOO-PIT", "ECDF minus uniform")
    axes.plot(grid, np.pad(ecdf - grid[1:-1], 1), c=INK, lw=1.6, zorder=3, label="Data")
    axes.fill_between(grid, -band, band, color=BAND, lw=0, label="Uniform, 95%")
    axes.axhline(0, c=RULE, lw=0.8)
    axes.set_xlim(0, 1)
    axes.locator_params(axis="y", nbins=6)
    canvas.legend_above(axes)
    return canvas.picture(
        figure,
        "LOO-PIT",
        "Where each response falls in the prediction made without it. The whole line should stay "
        "in the band. High then low means predictions are too narrow; low then high, too wide.",
    )


def _influence(checks: RowChecks) -> Picture:
    shapes = np.nan_to_num(checks.pareto_k, nan=0.0, posinf=np.inf)
    ceiling = max(1.0, shapes[np.isfinite(shapes)].max(initial=0))
    shapes = np.minimum(shapes, ceiling)
    shown = np.argsort(-shapes, kind="stable")[:_MOST_K_POINTS]
    high = shapes[shown] > checks.pareto_limit
    figure, axes = canvas.new_axes("Position in the data", "Pareto k")
    for rows, colour in ((shown[~high], MODEL), (shown[high], ALERT)):
        size = 3.6 if len(shown) < 300 else 2.2
        axes.plot(checks.rows[rows], shapes[rows], "o", c=colour, ms=size, mew=0)
    axes.axhline(checks.pareto_limit, c=ALERT, lw=0.9, ls="--", label="Limit of reliability")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    canvas.legend_above(axes)
    caption = (
        "A row above the line moves the posterior too much for leaving it out to be estimated."
    )
    if len(shown) < len(shapes):
        caption += f" The {len(shown):,} highest values are shown."
    return canvas.picture(figure, "Influence", caption)
