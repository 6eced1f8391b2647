"""Figures that set the data, in black, beside the model's simulations, in blue."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtri

from bayesmix.arrays import Floats
from bayesmix.checks.replicates import GroupMeans, Replicates
from bayesmix.figures import canvas
from bayesmix.figures.canvas import BAND, INK, MODEL, RULE, Picture
from bayesmix.posterior.protocol import Observed

_MODEL_RANGE = "Model, 95%"
_DENSITY_CURVES = 40
_MOST_BARS = 40
_SQUARE_ROOT = (lambda value: np.sqrt(np.maximum(value, 0)), np.square)


def response_pictures(kind: str, observed: Observed, replicates: Replicates) -> list[Picture]:
    """Draw the checks that suit the kind of response."""
    return [draw(observed, replicates) for draw in _FIGURES[kind]]


def density(observed: Observed, replicates: Replicates) -> Picture:
    values = replicates.observed
    simulated = replicates.simulated[:: max(1, len(replicates.simulated) // _DENSITY_CURVES)]
    low, high = np.quantile(values, [0.002, 0.998])
    margin = 0.25 * (high - low) or 1.0
    # A response bounded by zero is reflected there, or smoothing would show a false dip.
    bounded = min(values.min(), simulated.min()) >= 0 and low - margin < 0
    edges = np.linspace(0 if bounded else low - margin, high + margin, 201)
    step = edges[1] - edges[0]
    quartile_spread = np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34
    bandwidth = 0.9 * min(values.std(), quartile_spread or np.inf) * len(values) ** -0.2

    def curve(sample: Floats) -> Floats:
        heights = np.histogram(sample, edges)[0] / (len(sample) * step)
        return np.asarray(gaussian_filter1d(heights, max(bandwidth / step, 1.0), mode="reflect"))

    figure, axes = canvas.new_axes(observed.name, "Density")
    centres = edges[:-1] + step / 2
    axes.plot(centres, np.transpose([curve(row) for row in simulated]), c=MODEL, lw=0.7, alpha=0.22)
    axes.plot(centres, curve(values), c=INK, lw=2, label="Data")
    axes.plot([], [], c=MODEL, lw=1, label="Simulated")
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, None), yticks=[])
    axes.locator_params(axis="x", nbins=6)
    canvas.legend_above(axes)
    return canvas.picture(
        figure,
        "Density",
        "Each thin line is one simulated data set. The data should look like one of them.",
    )


def quantile_plot(observed: Observed, replicates: Replicates) -> Picture:
    n_rows = len(replicates.observed)
    expected = ndtri((np.arange(n_rows) + 0.5) / n_rows)
    # Evenly spaced along the axis, so that every row in the tails is kept.
    at = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
    lower, upper = _central_range(np.sort(replicates.simulated_scores, axis=1)[:, at])
    actual = np.sort(replicates.scores, axis=1)[:, at].mean(axis=0)
    figure, axes = canvas.new_axes("Normal quantile", "Quantile residual")
    axes.plot(expected[at], actual, "o", c=INK, ms=2.8, label="Data")
    axes.fill_between(expected[at], lower, upper, color=BAND, lw=0, label=_MODEL_RANGE)
    canvas.legend_above(axes)
    return canvas.picture(
        figure,
        "Residual quantiles",
        "Residuals are put on a normal scale through the model's own distribution. Ends that "
        "bend out of the band show skew or heavy tails.",
    )


def rootogram(observed: Observed, replicates: Replicates) -> Picture:
    values, simulated = replicates.observed, replicates.simulated
    bottom = int(min(values.min(), np.quantile(simulated[::10], 0.002)))
    top = int(max(np.quantile(values, 0.99), np.quantile(simulated[::10], 0.99))) + 1
    width = -(-(top - bottom + 1) // _MOST_BARS)
    n_bars = (top - bottom) // width + 1
    starts = bottom + width * np.arange(n_bars, dtype=np.float64)

    def tally(sample: Floats) -> Floats:
        bars = np.clip((sample - bottom) // width, 0, n_bars - 1).astype(int)
        return np.bincount(bars, minlength=n_bars).astype(np.float64)

    figure, axes = canvas.new_axes(observed.name, "Rows (square-root scale)")
    tallies = np.array([tally(row) for row in simulated])
    _bars(axes, starts + (width - 1) / 2, width, tally(values), tallies)
    axes.set_yscale("function", functions=_SQUARE_ROOT)
    ceiling = 1.1 * max(tally(values).max(), _central_range(tallies)[1].max())
    axes.set(yticks=np.unique(np.floor(_root_ticks(ceiling))), ylim=(0, ceiling))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:,.0f}"))
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    pooled = f"Each bar spans {width:,} values, and the" if width > 1 else "The"
    return canvas.picture(
        figure,
        "Rootogram",
        f"How often each count occurs. {pooled} last bar holds {starts[-1]:,.0f} and above. "
        "Most dots should lie within their bars.",
    )


def category_counts(observed: Observed, replicates: Replicates) -> Picture:
    labels = list(observed.categories) or ["0", "1"]
    values = np.arange(len(labels), dtype=np.float64)
    actual = np.array([np.sum(replicates.observed == score) for score in observed.scores])
    tallies = np.transpose(
        [np.sum(replicates.simulated == score, axis=1) for score in observed.scores]
    )
    figure, axes = canvas.new_axes(observed.name, "Rows")
    _bars(axes, values, 0.7, actual, tallies)
    canvas.level_ticks(axes, labels)
    axes.set_ylim(0, None)
    return canvas.picture(
        figure, "Category counts", "Rows in each category. Dots should lie within their bars."
    )


def calibration(observed: Observed, replicates: Replicates) -> Picture:
    trials = replicates.by_bin(replicates.trials)
    trials[trials == 0] = np.nan
    filled = np.isfinite(trials).mean(axis=0) >= 0.5
    predicted, actual, simulated = (
        (replicates.by_bin(values) / trials)[:, filled]
        for values in (replicates.mean, replicates.observed, replicates.simulated)
    )
    centres = np.nanmean(predicted, axis=0)
    lower, upper = centres + np.nanquantile(simulated - predicted, [0.025, 0.975], axis=0)
    what = {"count": "mean count", "ordinal": "mean category"}.get(observed.kind, "proportion")
    figure, axes = canvas.new_axes(f"Predicted {what}", f"Observed {what}")
    axes.plot(centres, np.nanmean(actual, axis=0), "o", c=INK, ms=5, zorder=3, label="Data")
    axes.vlines(centres, np.maximum(lower, 0), upper, color=BAND, lw=7, label=_MODEL_RANGE)
    ends = [min(centres.min(), max(lower.min(), 0)), max(centres.max(), upper.max())]
    axes.plot(ends, ends, c=RULE, lw=0.8)
    axes.locator_params(nbins=6)
    if observed.kind == "count" and centres.max() > 10 * centres.min():
        axes.set_xscale("function", functions=_SQUARE_ROOT)
        axes.set_yscale("function", functions=_SQUARE_ROOT)
        ticks, limits = _root_ticks(ends[1]), (0, 1.1 * max(ends[1], np.nanmean(actual, 0).max()))
        axes.set(xticks=ticks, yticks=ticks, xlim=limits, ylim=limits)
    canvas.legend_above(axes)
    return canvas.picture(
        figure,
        "Calibration",
        "Rows are binned by their prediction under each draw. Dots should follow the diagonal, "
        "mostly within their bars.",
    )


def by_group(observed: Observed, group: str, means: GroupMeans) -> Picture:
    order = np.argsort(means.simulated.mean(axis=0), kind="stable")
    lower, upper = _central_range(means.simulated[:, order])
    what = {"binary": "proportion", "binomial": "proportion", "ordinal": "mean category"}
    quantity = what.get(observed.kind, "mean")
    positions = np.arange(len(order))
    figure, axes = canvas.new_axes(
        f"{observed.name}: {quantity}", "", height=max(2.0, 1.0 + 0.165 * len(order))
    )
    axes.plot(means.observed[order], positions, "o", c=INK, ms=4, zorder=3, label="Data")
    axes.hlines(positions, lower, upper, color=BAND, lw=7, label=_MODEL_RANGE)
    labels = [canvas.shorten(canvas.level_text(means.levels[i])) for i in order]
    axes.set_yticks(positions, labels, fontsize=9)
    axes.set_ylim(-0.7, len(order) - 0.3)
    axes.locator_params(axis="x", nbins=6)
    canvas.legend_above(axes)
    caption = f"The observed {quantity} in each level, and its range in simulations."
    if len(order) < means.n_levels:
        caption += f" A random {len(order)} of {means.n_levels:,} levels."
    if not means.all_rows:
        caption += " Large levels are represented by a random sample of their rows."
    return canvas.picture(figure, f"By {group}", caption)


def _root_ticks(ceiling: float) -> list[float]:
    """Round values that are about evenly spaced on a square-root axis."""
    return sorted({float(f"{ceiling * share**2:.1g}") for share in (0, 0.2, 0.4, 0.65, 0.9)})


def _central_range(values: Floats) -> Floats:
    return np.quantile(values, [0.025, 0.975], axis=0)


def _bars(axes: Axes, centres: Floats, width: float, actual: Floats, simulated: Floats) -> None:
    lower, upper = _central_range(simulated)
    half = 0.42 * width
    axes.plot(centres, actual, "o", c=INK, ms=4, zorder=3, clip_on=False, label="Data")
    axes.bar(centres, upper - lower, 2 * half, bottom=lower, color=BAND, label=_MODEL_RANGE)
    axes.hlines(simulated.mean(axis=0), centres - half, centres + half, color=MODEL, lw=1.2)
    axes.use_sticky_edges = False
    canvas.legend_above(axes)


_FIGURES: dict[str, tuple[Callable[[Observed, Replicates], Picture], ...]] = {
    "continuous": (density, quantile_plot),
    "survival": (quantile_plot,),
    "censored": (quantile_plot,),
    "categorical": (category_counts,),
    "count": (rootogram, calibration),
    "binomial": (rootogram, calibration),
    "binary": (calibration, category_counts),
    "ordinal": (category_counts, calibration),
}
