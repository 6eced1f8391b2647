"""Predicted survival beside Kaplan–Meier estimates, for the report of any survival model."""

import numpy as np
from matplotlib.figure import Figure

from bayesmix.checks.survival_curves import Calibration
from bayesmix.figures import canvas
from bayesmix.figures.canvas import ALERT, BAND, INK, MODEL, RULE
from bayesmix.posterior.protocol import Observed, Panel

_RISK_COLOURS = (MODEL, RULE, ALERT)
_CALIBRATION_GROUPS = 8


def curve_panels(checks: Calibration, observed: Observed) -> list[Panel]:
    scope = "Each patient is predicted without their own outcome."
    if checks.n_rows < len(observed.values):
        scope += f" A random {checks.n_rows:,} of the {len(observed.values):,} rows are used."
    if checks.start:
        scope += f" Entry is delayed, so survival counts from time {four_figures(checks.start)}."
    return [
        Panel(
            "Survival curves",
            "Patients are grouped by predicted risk, from low (blue) to high (red). Each dashed "
            "line accumulates the model's hazard for those still at risk, and should stay mostly "
            f"within the 95% band of its Kaplan–Meier estimate. {scope}",
            survival_curves(checks, observed.name),
        ),
        Panel(
            "Calibration",
            f"The risk of an event by time {four_figures(checks.horizon)}, the median exit time, "
            "in groups of like predicted risk. Most bars should cross the diagonal. Censored "
            f"patients count for as long as they were followed. {scope}",
            calibration_plot(checks),
        ),
    ]


def survival_curves(checks: Calibration, time_name: str) -> Figure:
    figure, axes = canvas.new_axes(time_name, "Share without an event", height=3.4)
    groups = checks.groups(len(_RISK_COLOURS))
    colours = _RISK_COLOURS if len(groups) > 2 else _RISK_COLOURS[::2]
    for group, colour in zip(groups, colours, strict=False):
        estimate = group.observed
        times = np.append(estimate.times, group.last_time)
        survival, lower, upper = (
            np.append(values, values[-1])
            for values in (estimate.survival, estimate.lower, estimate.upper)
        )
        axes.fill_between(times, lower, upper, step="post", color=colour, alpha=0.16, lw=0)
        axes.step(times, survival, where="post", c=colour, lw=1.1)
        followed = checks.grid <= group.last_time
        axes.plot(checks.grid[followed], group.expected[followed], "--", c=colour, lw=1.8)
    axes.plot([], [], c=INK, lw=1.1, label="Kaplan–Meier")
    axes.plot([], [], "--", c=INK, lw=1.5, label="Model")
    axes.set(xlim=(checks.start, checks.grid[-1]), ylim=(0, 1.01))
    axes.locator_params(axis="x", nbins=6)
    canvas.legend_above(axes)
    return figure


def calibration_plot(checks: Calibration) -> Figure:
    groups, at = checks.groups(_CALIBRATION_GROUPS), np.searchsorted(checks.grid, checks.horizon)
    predicted = 1 - np.array([group.expected[at] for group in groups])
    observed, upper, lower = 1 - np.transpose([g.observed.at(checks.horizon) for g in groups])
    figure, axes = canvas.new_axes("Predicted risk", "Kaplan–Meier risk", height=3.4)
    top = min(1.02, 1.1 * max(predicted.max(), upper.max(), 0.01))
    axes.plot(predicted, observed, "o", c=INK, ms=5, zorder=3, clip_on=False, label="Data")
    axes.vlines(predicted, lower, upper, color=BAND, lw=7, label="95% interval")
    axes.plot([0, top], [0, top], c=RULE, lw=0.8)
    axes.set(xlim=(0, top), ylim=(0, top))
    canvas.legend_above(axes)
    return figure


def four_figures(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
