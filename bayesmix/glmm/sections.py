"""The parts of the report that only a GLMM has: survival curves, and heterogeneous variances."""

from typing import Any

import numpy as np
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import choose_cases, spaced_draws
from bayesmix.checks.survival_curves import MOST_DRAWS, MOST_ROWS, Calibration, FittedLaws
from bayesmix.data.table.frames import listing
from bayesmix.figures import canvas
from bayesmix.glmm.checking.hazards import Drift, follow_up
from bayesmix.glmm.variances import modelled_sds, scale_table
from bayesmix.mixed.model import MixedModel
from bayesmix.mixed.prediction import Predictions
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.report.survival_panels import curve_panels

_MOST_SHOWN = 40
_LEVEL = 0.02


def scale_sections(parts: Parts, draws: xr.Dataset) -> list[Panel]:
    sections: list[Panel] = []
    if not modelled_sds(parts):
        return sections
    for label, table in scale_table(parts, draws, 0.95).groupby("parameter", sort=False):
        shown = table.droplevel("parameter").iloc[:: -(-len(table) // _MOST_SHOWN)]
        positions = np.arange(len(shown))
        figure, axes = canvas.new_axes(str(label), "", height=max(1.8, 0.75 + 0.2 * len(shown)))
        axes.hlines(positions, shown["lower"], shown["upper"], color=canvas.MODEL, lw=1.4)
        axes.plot(shown["median"], positions, "o", c=canvas.MODEL, ms=4)
        axes.set_yticks(positions, [canvas.shorten(name, 28) for name in shown.index], fontsize=9)
        axes.set(ylim=(len(shown) - 0.3, -0.7), xlim=(0, None))
        text = "Posterior medians and 95% intervals."
        if len(shown) < len(table):
            text += " An even sample of the strata is shown."
        sections.append(Panel(f"{label} by stratum", text, figure))
    return sections


def survival_sections(model: MixedModel[Any], draws: xr.Dataset) -> list[Panel]:
    observed, parts = model.observed(), model._parts
    if observed.events is None or observed.entry is None:
        return []
    if observed.bounds is not None:
        text = (
            "Some events are known only to lie in an interval. Kaplan–Meier curves and the test of "
            "proportional hazards need their times, so neither is shown."
        )
        return [Panel("Survival curves", text)]
    draws, entry = spaced_draws(draws, 1, MOST_DRAWS), observed.entry
    own, typical = (Predictions(parts, draws, None, x, generator(0)) for x in ("include", "zero"))

    def since_entry(rows: Integers, times: Floats) -> Floats:
        at_entry = own.alive(own.given(rows), np.maximum(entry[rows], 1e-100))
        return np.minimum(own.curve(rows, times) / np.maximum(at_entry[..., None], 1e-300), 1.0)

    laws = FittedLaws(own.log_likelihood, since_entry, typical.curve)
    rows = choose_cases(observed, MOST_ROWS, generator(0))
    checks = Calibration(laws, count_draws(draws), rows, follow_up(model))
    return [*curve_panels(checks, observed), *_proportional_hazards(Drift.of(model, draws))]


def _proportional_hazards(drift: Drift | None) -> list[Panel]:
    if drift is None:
        return []
    table = drift.table
    changing = table.index[table["p"] * len(table) <= _LEVEL].tolist()
    finding = (
        f"The hazard ratio of {listing(changing)} changes with time, so its coefficient is only an "
        "average over follow-up. Put a factor in strata(), or split follow-up into periods and let "
        "the effect differ between them."
    )
    text = (
        "The model takes each hazard ratio to be the same at all times. A small p says that it "
        "drifts instead (the test of Grambsch and Therneau, with any group effects held at their "
        f"posterior means). A term fails if p is below {_LEVEL:g} over the number of terms. "
    )
    verdict = finding if changing else "No term fails, although few events could not show a drift."
    return [
        Panel(
            "Proportional hazards",
            text + verdict,
            None,
            table,
            "proportional hazards",
            finding if changing else None,
        )
    ]
