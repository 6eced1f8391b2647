"""The parts of the report that show heterogeneous variances."""

import numpy as np
import xarray as xr

from bayesmix.figures import canvas
from bayesmix.glmm.variances import scale_table
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.protocol import Panel

_MOST_SHOWN = 40


def scale_sections(parts: Parts, draws: xr.Dataset) -> list[Panel]:
    sections = []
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
