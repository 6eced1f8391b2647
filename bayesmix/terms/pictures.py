"""The report's pictures of terms: a curve, a surface, a correlation by lag and a map."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.formula.syntax import label
from bayesmix.posterior.draws import summarise
from bayesmix.posterior.protocol import Panel
from bayesmix.terms.written import Scores, Written

_MOST_COPIES = 9
_MOST_POINTS = 800
_COLOURS = "RdBu_r"
_SCALE = "on the scale of the linear predictor"


class Shape(NamedTuple):
    """A function of some variables, such as the curve in one level of a factor."""

    title: str
    values: Callable[[Floats], Floats]
    """From points to (draws, points)."""
    covered: np.ndarray
    """Marks the fitted rows to which it applies."""


def band(axes: Any, x: np.ndarray, draws: Floats) -> None:
    from bayesmix.figures import canvas

    mean, _, lower, upper = summarise(draws, 0.95).T
    axes.fill_between(x, lower, upper, color=canvas.BAND, lw=0)
    axes.plot(x, mean, c=canvas.MODEL, lw=1.8, zorder=3)


def _curve(axes: Any, term: Written, points: Floats, shape: Shape, scores: Scores | None) -> None:
    from matplotlib.dates import ConciseDateFormatter

    from bayesmix.figures import canvas

    node, own = term.arguments.variables[0], points[shape.covered, 0]
    grid = np.linspace(own.min(), own.max(), 160)
    band(axes, shown := term.arguments.shown(node, grid), shape.values(grid[:, None]))
    if shown.dtype.kind == "M":
        concise = cast(Any, ConciseDateFormatter)(axes.xaxis.get_major_locator())
        axes.xaxis.set_major_formatter(concise)
    axes.set(xlabel=canvas.shorten(label(node), 40), ylabel="Effect")
    if scores is None or not len(at := np.flatnonzero(shape.covered[scores.rows])):
        return
    at = at[:: len(at) // _MOST_POINTS + 1]
    x = points[scores.rows[at]]
    partial = shape.values(x).mean(axis=0) + scores.residuals[at]
    # A rare outcome has a residual far beyond the curve, which would flatten the picture.
    (low, high), (least, most) = axes.get_ylim(), np.quantile(partial, [0.02, 0.98])
    axes.plot(term.arguments.shown(node, x[:, 0]), partial, ".", c=canvas.INK, ms=3, alpha=0.4)
    margin, (bottom, top) = 0.25 * (most - least), axes.get_ylim()
    axes.set_ylim(max(bottom, min(low, least - margin)), min(top, max(high, most + margin)))


def _surface(axes: Any, term: Written, points: Floats, shape: Shape, _: Scores | None) -> None:
    from scipy.spatial import KDTree

    from bayesmix.figures import canvas

    own = points[shape.covered]
    x, y = (np.linspace(column.min(), column.max(), 36) for column in own.T[:2])
    rest = [[value] for value in np.median(own[:, 2:], axis=0)]
    grid = np.column_stack([each.ravel() for each in np.meshgrid(x, y, *rest)])
    size = np.maximum(np.ptp(own[:, :2], axis=0), 1e-300)
    far = KDTree(own[:, :2] / size).query(grid[:, :2] / size)[0] > 0.12
    mean = np.ma.array(shape.values(grid).mean(axis=0), mask=far).reshape(len(y), len(x))
    reach = np.abs(mean).max()
    filled = axes.contourf(x, y, mean, 12, cmap=_COLOURS, vmin=-reach, vmax=reach)
    axes.plot(*own[:: len(own) // _MOST_POINTS + 1, :2].T, ".", c=canvas.INK, ms=1.5, alpha=0.5)
    names = [canvas.shorten(label(node), 34) for node in term.arguments.variables]
    axes.set(xlabel=names[0], ylabel=names[1])
    axes.figure.colorbar(filled, ax=axes, label="Effect")


def shape_panels(
    term: Written, points: Floats, shapes: Sequence[Shape], scores: Scores | None
) -> list[Panel]:
    from bayesmix.figures import canvas

    shown, flat = shapes[:_MOST_COPIES], points.shape[1] == 1
    if len(shown) == 1:
        figure = canvas.new_figure(5.6, 3.4 if flat else 4.2)
        every = [figure.add_subplot()]
    else:
        figure, every = canvas.panels(len(shown), 3 if flat else 2, 2.6, sharey=flat)
    for axes, shape in zip(every, shown, strict=True):
        (_curve if flat else _surface)(axes, term, points, shape, scores)
        axes.set_title(canvas.shorten(shape.title, 30), fontsize=10)
    text = f"The posterior mean, {_SCALE}. Dots mark the data; areas far from them are blank."
    if flat:
        text = f"The posterior mean and its 95% band, {_SCALE}. " + (
            "Each dot is the curve plus a row's residual, so dots should scatter evenly about it."
            * bool(scores)
        )
    text += " The third variable is held at its median." * (points.shape[1] > 2)
    text += f" The first {len(shown)} of {len(shapes)} levels are shown." * (shapes != shown)
    return [Panel(term.name, text, figure)]


def lag_panel(term: Written, time: str, lags: Floats, correlations: Floats) -> Panel:
    from bayesmix.figures import canvas

    figure, axes = canvas.new_axes(f"Difference in {time}", "Correlation")
    band(axes, lags, correlations)
    axes.axhline(0, c=canvas.RULE, lw=0.8)
    text = "The correlation between two values of one series: posterior mean and 95% band."
    return Panel(term.name, text, figure)


def _draw_map(axes: Any, outlines: Sequence[Sequence[Any]], values: Floats, **colours: Any) -> Any:
    """Each area has a list of rings. Smaller rings are drawn last, so that enclaves show."""
    from matplotlib.collections import PolyCollection

    rings = [(np.array(ring), x) for own, x in zip(outlines, values, strict=True) for ring in own]
    rings.sort(key=lambda pair: -np.ptp(pair[0], axis=0).prod())
    shapes, shades = zip(*rings, strict=True)
    edge = min(0.4, 40 / len(rings))
    areas = PolyCollection(shapes, array=np.array(shades), edgecolor="#8793a0", lw=edge, **colours)
    areas.set_rasterized(len(rings) > 1500)
    axes.add_collection(areas)
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()
    return areas


def map_figure(outlines: Sequence[Sequence[Any]], *maps: tuple[str, Floats, Any]) -> Any:
    """Maps side by side, each from a title, the areas' values and the ends of its scale."""
    from bayesmix.figures import canvas

    width, height = np.ptp([point for own in outlines for ring in own for point in ring], axis=0)
    figure, every = canvas.panels(len(maps), 2, 0.3 + min(4 * height / width, 4.5))
    for axes, (title, values, limits) in zip(every, maps, strict=True):
        areas = _draw_map(axes, outlines, values, cmap=_COLOURS, clim=limits)
        figure.colorbar(areas, ax=axes, label=title, location="bottom", shrink=0.8)
    return figure


def map_panel(term: Written, outlines: Sequence[Sequence[Any]], draws: np.ndarray) -> Panel:
    reach = np.abs(mean := draws.mean(axis=0)).max()
    chances = "Probability of an effect above zero", (draws > 0).mean(axis=0), (0, 1)
    text = f"How far each area lies from what the other terms predict, {_SCALE}."
    return Panel(term.name, text, map_figure(outlines, ("Effect", mean, (-reach, reach)), chances))
