"""Figures of the posterior itself, and of leave-one-out results."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesmix.arrays import Floats
from bayesmix.checks.pointwise import RowChecks, uniform_band
from bayesmix.report import canvas
from bayesmix.report.canvas import ALERT, BAND, CHAINS, INK, MODEL, RULE, Picture

MOST_LABELLED_LEVELS = 40
MOST_TRACE_DRAWS = 500
_MOST_K_POINTS = 1500


def caterpillar(group: str, term: str, levels: list[str], summary: Floats, total: int) -> Picture:
    """Draw one term's effects in order of size. `summary` is (level, mean sd lower upper)."""
    order = np.argsort(summary[:, 0], kind="stable")
    mean, _, lower, upper = summary[order].T
    positions = np.arange(len(order))
    caption = "Posterior means and 95% intervals."
    if len(order) <= MOST_LABELLED_LEVELS:
        figure, axes = canvas.new_axes("Effect", "", height=max(1.8, 0.75 + 0.165 * len(order)))
        axes.hlines(positions, lower, upper, color=MODEL, lw=1.4)
        axes.plot(mean, positions, "o", c=MODEL, ms=4)
        axes.set_yticks(positions, [canvas.shorten(levels[i]) for i in order], fontsize=9)
        axes.set_ylim(-0.7, len(order) - 0.3)
    else:
        figure, axes = canvas.new_axes("Effect", "Levels, in order of effect")
        axes.fill_betweenx(positions, lower, upper, step="mid", color=BAND, lw=0)
        axes.plot(mean, positions, c=MODEL, lw=1.8)
        axes.set_yticks([])
        shown = f"A random {len(order):,} of" if len(order) < total else "All"
        lowest, highest = (canvas.shorten(levels[order[end]], 40) for end in (0, -1))
        caption += f" {shown} {total:,} levels, from {lowest} (lowest) to {highest} (highest)."
    axes.axvline(0, c=RULE, lw=0.8, zorder=1.5)
    axes.locator_params(axis="x", nbins=7)
    return canvas.picture(figure, f"{term} by {group}", caption)


def trace(label: str, values: Floats) -> Picture:
    """Draw one parameter's (chain, draw) values."""
    # Fixed margins: there are many of these, and automatic layout doubles their cost.
    figure = Figure(figsize=(canvas.WIDTH, 1.35))
    axes = figure.add_axes((0.14, 0.19, 0.82, 0.72))
    draws = np.arange(0, values.shape[1], -(-values.shape[1] // MOST_TRACE_DRAWS))
    for chain, series in enumerate(values):
        axes.plot(draws, series[draws], c=CHAINS[chain % len(CHAINS)], lw=0.5, alpha=0.75)
    axes.set_xlim(0, values.shape[1])
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(3))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    axes.tick_params(labelsize=9)
    return canvas.picture(figure, label)


def loo_pit(checks: RowChecks, rng: np.random.Generator) -> Picture:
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


def influence(checks: RowChecks) -> Picture:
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


def outline(values: Floats) -> dict[str, str | float | None]:
    """Trace a parameter's histogram for the table, in a 100 by 24 box, and locate zero."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.002, 0.998]) if finite.size else (0.0, 0.0)
    if not high > low:
        return {"points": "", "zero": None}
    counts = np.histogram((finite - low) / (high - low), 28, (0, 1))[0]
    smoothed = np.convolve(np.pad(counts, 1, mode="edge"), [1, 2, 1], mode="valid")
    corners = zip(np.linspace(0, 100, 28), 24 - 22 * smoothed / smoothed.max(), strict=True)
    return {
        "points": " ".join(["0,24", *(f"{x:.1f},{y:.1f}" for x, y in corners), "100,24"]),
        "zero": round(float(-100 * low / (high - low)), 1) if low < 0 < high else None,
    }
