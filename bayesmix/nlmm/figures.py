"""The figures of a nonlinear mixed model."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import ndtri

from bayesmix.arrays import Floats
from bayesmix.checks.kaplan_meier import KaplanMeier
from bayesmix.figures import canvas
from bayesmix.figures.canvas import ALERT, BAND, INK, MODEL, RULE

_MOST_POINTS = 1500
_TAIL_BAND = "#e3edf7"


@dataclass(frozen=True, eq=False)
class SubjectCurves:
    """One subject's rows, and its curves along a grid."""

    label: str
    x: Floats
    observed: Floats
    grid: Floats
    own: Floats
    """The posterior's 2.5%, 50% and 97.5% points."""
    typical: Floats


def _scatter(axes: Any, x: Floats, y: Floats, colour: str = INK) -> None:
    step = -(-len(x) // _MOST_POINTS)
    axes.plot(x[::step], y[::step], "o", c=colour, ms=2.6, alpha=0.55, mew=0)


def convergence(traces: pd.DataFrame) -> Figure:
    figure, panels = canvas.panels(traces.shape[1], 4, 1.6, sharex=True)
    last = len(traces) - traces.attrs["newton_steps"]
    for axes, (label, values) in zip(panels, traces.items(), strict=True):
        axes.plot(values.loc[:last], c=MODEL, lw=0.9)
        axes.plot(values.iloc[-1:], "o", c=ALERT, ms=4)
        axes.set_title(canvas.shorten(str(label)), fontsize=10)
    figure.supxlabel("Iteration of SAEM. The dot is the estimate, after Newton steps.", fontsize=10)
    return figure


def predictive_check(
    names: tuple[str, str],
    points: tuple[Floats, Floats] | None,
    centres: Floats,
    observed: Floats,
    simulated: Floats,
) -> Figure:
    """`observed` is (statistic, bin), and `simulated` has the simulations first."""
    figure, (axes,) = canvas.panels(1, 1, 3.2)
    if points is not None:
        _scatter(axes, *points, RULE)
    lower, upper = np.nanquantile(simulated, [0.025, 0.975], axis=0)
    for j, values in enumerate(observed):
        middle = j == len(observed) // 2
        axes.fill_between(
            centres, lower[j], upper[j], color=MODEL, alpha=0.35 if middle else 0.14, lw=0,
            label="Model, 95%" * middle,
        )  # fmt: skip
        axes.plot(centres, values, "o-" if middle else "--", c=INK, ms=3.5, label="Data" * middle)
    axes.set(xlabel=canvas.shorten(names[0], 52), ylabel=canvas.shorten(names[1], 34))
    canvas.legend_above(axes)
    return figure


def spread_early_times(axes: Any, last: float) -> None:
    """A square-root scale, for when a few late samples would crowd all others into a corner."""
    axes.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ticks = [float(f"{each:.1g}") for each in last * np.linspace(0, 0.9, 7) ** 2]
    axes.set_xticks(ticks, [f"{each:g}" for each in ticks])
    axes.set(xlim=(0, 1.04 * last), xlabel=f"{axes.get_xlabel()}, on a square-root scale")


def survival_check(name: str, observed: KaplanMeier, grid: Floats, simulated: Floats) -> Figure:
    figure, (axes,) = canvas.panels(1, 1, 3.2)
    lower, upper = np.quantile(simulated, [0.025, 0.975], axis=0)
    axes.fill_between(grid, lower, upper, color=BAND, lw=0, label="Model, 95%")
    axes.step(observed.times, observed.survival, where="post", c=INK, label="Data")
    axes.set(xlabel=canvas.shorten(name, 52), ylabel="Kaplan–Meier estimate", ylim=(0, 1.02))
    canvas.legend_above(axes)
    return figure


def individual_fits(names: tuple[str, str], subjects: Sequence[SubjectCurves]) -> Figure:
    figure, panels = canvas.panels(len(subjects), 4, 1.7, sharex=True, sharey=True)
    for axes, subject in zip(panels, subjects, strict=True):
        axes.fill_between(subject.grid, subject.own[0], subject.own[2], color=BAND, lw=0)
        axes.plot(subject.grid, subject.typical, "--", c=RULE, lw=1)
        axes.plot(subject.grid, subject.own[1], c=MODEL, lw=1.3)
        axes.plot(subject.x, subject.observed, "o", c=INK, ms=3)
        axes.set_title(canvas.shorten(subject.label), fontsize=9)
    figure.supxlabel(canvas.shorten(names[0], 52), fontsize=10)
    figure.supylabel(canvas.shorten(names[1], 34), fontsize=10)
    return figure


def against_predictions(name: str, observed: Floats, typical: Floats, own: Floats) -> Figure:
    figure, panels = canvas.panels(2, 2, 3.2, sharex=True, sharey=True)
    for axes, title, predicted in zip(
        panels, ("Population", "Individual"), (typical, own), strict=True
    ):
        _scatter(axes, predicted, observed)
        axes.axline((observed.mean(), observed.mean()), slope=1, c=MODEL, lw=1)
        axes.set_xlabel(f"{title} prediction")
    panels[0].set_ylabel(canvas.shorten(name, 34))
    return figure


def effects_against(
    effects: Mapping[str, Floats], covariates: Mapping[str, tuple[Floats, Sequence[str]]]
) -> Figure:
    """A covariate is its values, and their labels if those number categories."""
    across = len(covariates) if len(covariates) > 1 else min(len(effects), 3)
    figure, panels = canvas.panels(len(effects) * len(covariates), across, 2.0)
    pairs = itertools.product(effects.items(), covariates.items())
    for axes, ((name, y), (column, (x, labels))) in zip(panels, pairs, strict=True):
        axes.axhline(0, c=RULE, lw=0.8)
        _scatter(axes, x, y)
        edges = np.unique(x if labels else np.quantile(x, [0, 0.25, 0.5, 0.75], method="higher"))
        bins = np.searchsorted(edges, x, "right") - 1
        means = (np.bincount(bins, each) / np.bincount(bins) for each in (x, y))
        axes.plot(*means, "o-", c=MODEL, ms=4, lw=1.3)
        if labels:
            axes.set_xticks(range(len(labels)), [canvas.shorten(each, 10) for each in labels])
            axes.set_xlim(-0.5, len(labels) - 0.5)
        axes.set(xlabel=canvas.shorten(column), ylabel=f"Effect on {canvas.shorten(name, 12)}")
    return figure


def prediction_errors(errors: Floats, against: dict[str, Floats]) -> Figure:
    figure, (first, *others) = canvas.panels(
        1 + len(against), 2 if len(against) == 3 else 3, 2.5, sharey=True
    )
    _scatter(
        first,
        np.asarray(ndtri((np.arange(len(errors)) + 0.5) / len(errors)), float),
        np.sort(errors),
    )
    first.axline((0, 0), slope=1, c=MODEL, lw=1)
    first.set(xlabel="Normal quantile", ylabel="Normalised prediction error")
    for axes, (name, x) in zip(others, against.items(), strict=True):
        axes.axhspan(-1.96, 1.96, color=_TAIL_BAND, lw=0)
        axes.axhline(0, c=MODEL, lw=1)
        _scatter(axes, x, errors)
        axes.set_xlabel(canvas.shorten(name, 28))
    return figure
