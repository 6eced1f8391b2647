"""The picture of a misfit: the data's points beside the range that a right model would give."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from bayesmix.arrays import Floats
from bayesmix.figures import canvas
from bayesmix.figures.canvas import BAND, INK, RULE

_COLOURS = (INK, canvas.ALERT, "#3a9d7c", "#a566b0", "#e0912f", "#8c6d31")


class Points(NamedTuple):
    x: Floats
    observed: Floats
    lower: Floats
    upper: Floats
    label: str = "Data"

    @classmethod
    def among(cls, x: Floats, observed: Floats, null: Floats, label: str = "Data") -> "Points":
        """`null` is (point, simulation)."""
        lower, upper = np.quantile(null, [0.025, 0.975], axis=1)
        return cls(x, observed, lower, upper, label)


@dataclass(frozen=True)
class Sketch:
    x_label: str
    y_label: str
    series: Sequence[Points]
    caption: str
    ticks: Sequence[str] = ()
    """The labels of positions 0, 1, 2 and so on, if the axis is a factor's."""
    level: float | None = 0.0


def draw(sketch: Sketch) -> Figure:
    figure, axes = canvas.new_axes(sketch.x_label, sketch.y_label)
    several = len(sketch.series) > 1
    for number, (own, colour) in enumerate(zip(sketch.series, _COLOURS, strict=False)):
        label = "" if number else "Right model, 95%"
        if sketch.ticks or len(own.x) < 3:
            axes.vlines(own.x, own.lower, own.upper, color=BAND, lw=9, label=label)
        else:
            axes.fill_between(own.x, own.lower, own.upper, color=BAND, lw=0, label=label)
        style = "o-" if several or (len(own.x) <= 12 and not sketch.ticks) else "o"
        size = 4.5 if len(own.x) < 60 else 2.5
        name = " " + canvas.shorten(own.label, 24)
        axes.plot(own.x, own.observed, style, c=colour, ms=size, lw=1, zorder=3, label=name)
    if sketch.level is not None:
        axes.axhline(sketch.level, c=RULE, lw=0.8)
    if sketch.ticks:
        canvas.level_ticks(axes, sketch.ticks)
    else:
        axes.locator_params(axis="x", nbins=6)
    canvas.legend_above(axes, 2)
    return figure
