"""The chains, draw by draw."""

from collections.abc import Iterator, Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from bayesmix.arrays import Floats
from bayesmix.figures import canvas
from bayesmix.figures.canvas import CHAINS, Picture
from bayesmix.posterior.diagnostics import Diagnostics
from bayesmix.posterior.draws import parameter_draws
from bayesmix.report.elements import gallery, text
from bayesmix.report.section import Report, Section

_MOST_TRACES = 12
_MOST_DRAWS = 500


class Traces(Section):
    anchor, title, position = "traces", "Traces", 80
    place = "folded"

    def content(self, report: Report) -> Iterator[Markup]:
        fit = report.fit
        return traces(*parameter_draws(fit.model, fit.posterior), fit.diagnostics)


def traces(labels: Sequence[str], values: Floats, diagnostics: Diagnostics) -> Iterator[Markup]:
    ess = np.nan_to_num(np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail))
    shown = np.sort(np.argsort(ess, kind="stable")[:_MOST_TRACES])
    notes = ["Each colour is a chain. They should overlap in one level band, without drift."]
    if len(shown) < len(labels):
        notes.append(f"These are the {len(shown)} of {len(labels)} with the least ESS.")
    if values.shape[2] > _MOST_DRAWS:
        notes.append("Evenly spaced draws are shown.")
    yield text(*notes)
    yield gallery(_trace(labels[i], values[i]) for i in shown)


def _trace(label: str, values: Floats) -> Picture:
    """Draw one parameter's (chain, draw) values."""
    # Fixed margins: there are many of these, and automatic layout doubles their cost.
    figure = canvas.bare_figure(canvas.WIDTH, 1.35)
    axes = figure.add_axes((0.14, 0.19, 0.82, 0.72))
    draws = np.arange(0, values.shape[1], -(-values.shape[1] // _MOST_DRAWS))
    for chain, series in enumerate(values):
        axes.plot(draws, series[draws], c=CHAINS[chain % len(CHAINS)], lw=0.5, alpha=0.75)
    axes.set_xlim(0, values.shape[1])
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    axes.tick_params(labelsize=9)
    return canvas.picture(figure, label)
