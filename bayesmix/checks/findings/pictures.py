"""Each finding, drawn over the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.directed.covariates import Covariate
from bayesmix.checks.findings.columns import Column
from bayesmix.checks.findings.scenarios import Outcome, Scenarios
from bayesmix.checks.replicates import choose
from bayesmix.data.formula.syntax import Name
from bayesmix.figures import canvas
from bayesmix.figures.canvas import BAND, CHAINS, INK, MODEL, RULE

_MOST_POINTS = 500
_MOST_LEVELS = 40
_MOST_LINES = 30


def _axes(outcome: Outcome, x_label: str) -> tuple[Figure, Axes]:
    figure, axes = canvas.new_axes(x_label, outcome.axis, 2.9)
    if outcome.is_chance:
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.10g}%")
    return figure, axes


def _placed(column: Column, numbers: Floats) -> Any:
    dated = column.values.dtype.kind == "M" and not column.is_factor
    return (numbers * 86_400).astype("datetime64[s]") if dated else numbers


def _finish(axes: Axes, column: Column, levels: Sequence[Any]) -> None:
    if column.is_factor:
        canvas.level_ticks(axes, list(map(column.shown, levels)))
    elif column.values.dtype.kind == "M":
        axes.tick_params("x", labelrotation=30)
    else:
        axes.locator_params(axis="x", nbins=6)
    canvas.legend_above(axes, 2)


def _data(
    axes: Axes, outcome: Outcome, column: Column, rows: Integers, shift: float, colour: str
) -> None:
    """Measurements as points, and anything else as averages in bins."""
    seen, rng = outcome.observed, generator(0)
    if not len(rows):
        return
    if seen.kind == "continuous":
        rows = rows[choose(len(rows), _MOST_POINTS, rng)]
        x = column.numbers[rows] + shift + column.is_factor * rng.uniform(-0.1, 0.1, len(rows))
        axes.plot(_placed(column, x), seen.values[rows], "o", c=colour, ms=2.6, mew=0, alpha=0.3)
        return
    labels = [""] * column.is_factor
    codes, places = Covariate(Name(""), column.numbers[rows], labels).bins(
        int(np.clip(len(rows) // 20, 3, 10))
    )
    values = [outcome.in_data(rows[codes == code]) for code in range(len(places))]
    axes.plot(_placed(column, places + shift + 0.1 * column.is_factor), values, "x", c=colour, ms=5)


def effect(
    scenarios: Scenarios, column: Column, split: tuple[Column, Sequence[Any]] | None, prob: float
) -> Figure:
    outcome, grid = scenarios.outcome, column.grid()[:_MOST_LEVELS]
    (figure, axes), x = _axes(outcome, column.name), column.position(grid)
    by, levels = split or (column, [None])
    nearest = (
        np.abs(by.numbers[:, None] - by.position(list(levels))).argmin(axis=1)
        if split
        else 0 * by.numbers
    )
    for number, (level, colour) in enumerate(zip(levels, CHAINS, strict=False)):
        others = {by.name: level} if split else {}
        found = scenarios.under(*({column.name: value} | others for value in grid))
        low, middle, high = np.quantile(found, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=1)
        shift = 0.7 * column.is_factor * ((number + 0.5) / len(levels) - 0.5)
        own = by.numbers == by.levels.index(level) if split and by.is_factor else nearest == number
        _data(axes, outcome, column, np.flatnonzero(own), shift, colour if split else INK)
        label = " " + canvas.shorten(f"{by.name} = {by.shown(level)}", 24) if split else "Model"
        if column.is_factor:
            axes.vlines(x + shift, low, high, color=colour, lw=2.4, zorder=3)
            axes.plot(x + shift, middle, "o", c=colour, ms=6, mec="white", zorder=4, label=label)
        else:
            axes.fill_between(_placed(column, x), low, high, color=colour, alpha=0.22, lw=0)
            axes.plot(_placed(column, x), middle, c=colour, lw=2, label=label)
    if not split:
        marker = "o" if outcome.observed.kind == "continuous" else "x"
        axes.plot([], [], marker, c=INK, ms=4, label="Data")
    _finish(axes, column, grid)
    return figure


def _members(outcome: Outcome, group: str, most: int) -> list[Integers]:
    codes = np.asarray(outcome.observed.groups[group].codes)
    present = np.unique(codes)
    return [
        np.flatnonzero(codes == code) for code in present[choose(len(present), most, generator(0))]
    ]


def groups(scenarios: Scenarios, group: str, ends: tuple[Floats, Floats]) -> Figure:
    outcome = scenarios.outcome
    crude = np.sort([outcome.in_data(rows) for rows in _members(outcome, group, 200)])
    figure, axes = _axes(outcome, f"Levels of {group}, in order")
    axes.plot(crude, "x", c=INK, ms=5 if len(crude) < 70 else 3, label="Data")
    low, high = (float(np.median(end)) for end in ends)
    axes.axhspan(low, high, color=BAND, lw=0, zorder=0, label="Model, middle 80%")
    axes.set_xticks([])
    canvas.legend_above(axes, 2)
    return figure


def group_slopes(scenarios: Scenarios, group: str, column: Column) -> Figure:
    outcome, grid = scenarios.outcome, column.grid()[:_MOST_LEVELS]
    members = _members(outcome, group, _MOST_LINES)
    settings = [{column.name: value} for value in grid]
    lines = scenarios.in_own_groups(np.array([rows[0] for rows in members]), settings)
    (figure, axes), x = _axes(outcome, column.name), _placed(column, column.position(grid))
    _data(axes, outcome, column, np.concatenate(members), 0.0, RULE)
    axes.plot(x, lines, c=MODEL, lw=0.8, alpha=0.7)
    axes.plot([], [], c=MODEL, lw=0.8, label=" " + canvas.shorten(f"One level of {group}", 40))
    _finish(axes, column, grid)
    return figure
