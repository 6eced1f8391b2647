"""Figures of ratios, contrasts, slopes and predictions over a grid."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bayesmix.data.table.columns import as_numbers
from bayesmix.errors import InputError
from bayesmix.figures import canvas
from bayesmix.figures.canvas import MODEL, RULE

_COLOURS = (*canvas.CHAINS, canvas.ALERT, RULE, canvas.INK, "#8c6d31")


def plot_effects(table: pd.DataFrame) -> Figure:
    """Draw a table from `ratios`, `predict_grid`, `average_contrast` or `average_slope`."""
    kind = getattr(table, "attrs", {}).get("plot")
    if kind is None:
        raise InputError(
            "plot_effects takes the table from ratios(), predict_grid(), average_contrast() or "
            "average_slope(), or some of its rows."
        )
    with canvas.report_style():
        return _grid(table) if kind == "grid" else _intervals(table, kind)


def _interval_note(table: pd.DataFrame) -> str:
    return f"with {100 * table.attrs['prob']:g}% interval"


def _intervals(table: pd.DataFrame, kind: str) -> Figure:
    figure = canvas.new_figure(6.0, 1.0 + 0.3 * len(table))
    axes, places = figure.add_subplot(), np.arange(len(table))
    axes.hlines(places, table["lower"], table["upper"], color=MODEL, lw=2)
    axes.plot(table.iloc[:, 0], places, "o", c=canvas.INK, ms=5)
    axes.axvline(table.attrs.get("null", 1.0), c=RULE, lw=0.8)
    axes.set_yticks(places, [canvas.shorten(canvas.level_text(key), 40) for key in table.index])
    axes.set_ylim(len(table) - 0.4, -0.6)
    if kind == "ratios":
        name = table["kind"].iloc[0] if table["kind"].nunique() == 1 else "ratio"
    else:
        name = f"{kind} of {table.attrs['response']}".replace("difference of", "difference in")
    axes.set_xlabel(f"{canvas.shorten(name[0].upper() + name[1:], 44)}\n{_interval_note(table)}")
    if kind in ("ratios", "ratio") and (table["lower"] > 0).all():
        _log_axis(axes)
    return figure


def _log_axis(axes: Axes) -> None:
    axes.set_xscale("log")
    decades = np.ptp(np.log10(axes.get_xlim()))
    steps = (
        (1.0,)
        if decades > 2.5
        else (1.0, 2.0, 5.0)
        if decades > 0.9
        else (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
    )
    axes.xaxis.set_major_locator(LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def _durations_in_days(table: pd.DataFrame) -> pd.DataFrame:
    keys = table.index.to_frame()
    if (first := keys.iloc[:, 0]).dtype.kind != "m":
        return table
    days = pd.Index(as_numbers(first), name=f"{first.name} (days)")
    return table.set_index([days, *(keys[name] for name in keys.columns[1:])])


def _grid(table: pd.DataFrame) -> Figure:
    """The first variable is the axis, and each combination of the others has a colour."""
    table = _durations_in_days(table)
    figure, first = canvas.new_figure(6.0, 3.6), table.index.get_level_values(0)
    axes, others = figure.add_subplot(), list(range(1, table.index.nlevels))
    parts: Any = (
        list(table.groupby(level=others if len(others) > 1 else others[0], sort=False))
        if others
        else [("", table)]
    )
    levels, smooth = first.unique(), first.dtype.kind in "iufM" and first.nunique() > 6
    for number, ((key, part), colour) in enumerate(
        zip(parts, itertools.cycle(_COLOURS), strict=False)
    ):
        x, label = part.index.get_level_values(0), " " + canvas.shorten(canvas.level_text(key))
        if smooth:
            part = part.iloc[np.argsort(x)]
            axes.fill_between(
                np.sort(x), part["lower"], part["upper"], color=colour, alpha=0.2, lw=0
            )
            axes.plot(np.sort(x), part["mean"], c=colour, label=label)
        else:
            places = levels.get_indexer(x) + 0.5 * ((number + 0.5) / len(parts) - 0.5)
            axes.vlines(places, part["lower"], part["upper"], color=colour, lw=2)
            axes.plot(places, part["mean"], "o", c=colour, label=label)
    if not smooth:
        axes.set_xticks(range(len(levels)), [canvas.shorten(str(level), 14) for level in levels])
        axes.set_xlim(-0.5, len(levels) - 0.5)
    elif first.dtype.kind == "M":
        axes.tick_params("x", labelrotation=30)
    axes.set_xlabel(canvas.shorten(str(table.index.names[0]), 52))
    axes.set_ylabel(f"{canvas.shorten(table.attrs['response'], 34)}\n{_interval_note(table)}")
    if others:
        title = canvas.shorten(" : ".join(map(str, table.index.names[1:])))
        figure.legend(title=title, loc="outside right upper")
    return figure
