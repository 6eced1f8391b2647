"""Several classical estimates beside the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmix.arrays import Seed
from bayesmix.errors import InputError, collecting_warnings, warn
from bayesmix.figures import canvas
from bayesmix.glmm.classical.methods import Request, applicable
from bayesmix.glmm.fit import GLMMFit
from bayesmix.glmm.variances import modelled_sds
from bayesmix.posterior.display import NO_MATHS

_POSTERIOR = "posterior"
_MOST_PANELS = 24


@dataclass(frozen=True, eq=False, repr=False)
class EstimatorComparison:
    """The result of `GLMM.compare_estimators`."""

    table: pd.DataFrame
    """By parameter and method: `estimate se lower upper`. The posterior gives its mean and SD."""
    methods: pd.DataFrame
    """By method: `log_likelihood`, `converged` and any `cautions`."""

    @property
    def estimates(self) -> pd.DataFrame:
        """Parameters by methods."""
        order = self.table.index.unique("parameter")
        return self.table["estimate"].unstack().reindex(index=order, columns=self.methods.index)

    def plot(self) -> Figure:
        """One panel for each parameter, with 95% intervals. Unconverged methods are orange."""
        labels, names = self.estimates.index[:_MOST_PANELS], list(self.methods.index)
        columns = min(len(labels), 3)
        rows = -(-len(labels) // columns)
        with canvas.report_style():
            size = 1 + 2.6 * columns, rows * (0.7 + 0.2 * len(names))
            figure = Figure(figsize=size, layout="constrained")
            panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
            colours = np.where(self.methods["converged"], canvas.MODEL, canvas.ALERT)
            colours[0] = canvas.INK if self.methods["converged"].iloc[0] else canvas.ALERT
            for axes, label in zip(panels, labels, strict=False):
                part, at = self.table.xs(label).reindex(names), np.arange(len(names))
                ends = part[["lower", "upper"]].to_numpy()
                axes.axvspan(*np.nan_to_num(ends[0]), color=canvas.BAND, alpha=0.45, lw=0)
                axes.hlines(at, *np.where(np.isfinite(ends), ends, np.nan).T, color=colours, lw=1.4)
                axes.scatter(part["estimate"], at, s=16, c=colours, zorder=3)
                axes.set_title(canvas.shorten(label, 36), fontsize=9)
                axes.set_yticks(at, names)
                axes.set_ylim(len(names) - 0.4, -0.6)
                axes.locator_params(axis="x", nbins=4)
            for axes in panels[len(labels) :]:
                axes.set_visible(False)
        return figure

    def __repr__(self) -> str:
        return self.estimates.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.estimates.to_html(float_format="{:.4g}".format, border=0, classes=NO_MATHS)


def posterior_table(fit: GLMMFit) -> pd.DataFrame:
    table = fit.summary()
    if modelled_sds(fit.model._parts):
        scales = fit.scales()
        labels = [f"{parameter}[{stratum}]" for parameter, stratum in scales.index]
        table = pd.concat([table, scales.set_axis(labels)])
    return table.rename(columns={"mean": "estimate", "sd": "se"})[
        ["estimate", "se", "lower", "upper"]
    ]


def compare_estimators(
    model: Any, methods: Sequence[str] | None, fit: GLMMFit | None, reml: bool, seed: Seed
) -> EstimatorComparison:
    if methods is None:
        request = Request(model._parts, reml)
        methods = [name for name in applicable(request) if name != "bootstrap"]
        if request.gaussian:
            # The others solve the same equations.
            methods = ["ml", "reml"]
    if isinstance(methods, str) or not len(methods):
        raise InputError('methods must be a list, such as ["laplace", "pql"].')
    with collecting_warnings():
        found = [model.estimate(name, reml, seed=seed) for name in methods]
    estimates = {estimate.method: estimate for estimate in found}
    if doubtful := [name for name, e in estimates.items() if e.cautions or not e.converged]:
        warn(f"{', '.join(doubtful)}: not converged, or with cautions. See `.methods`.")
    fit = fit or model.fit(seed=seed)
    tables = {name: estimate.summary() for name, estimate in estimates.items()}
    labels = list(dict.fromkeys(label for table in tables.values() for label in table.index))
    tables = {_POSTERIOR: posterior_table(fit).reindex(labels), **tables}
    table = pd.concat(tables, names=["method", "parameter"]).swaplevel().loc[labels]
    problems = fit.diagnostics.problems()
    rows = {_POSTERIOR: (np.nan, not problems, " ".join(problems))} | {
        name: (
            np.nan if e.log_likelihood is None else e.log_likelihood,
            e.converged,
            " ".join(e.cautions),
        )
        for name, e in estimates.items()
    }
    facts = pd.DataFrame(
        list(rows.values()),
        pd.Index(list(rows), name="method"),
        ["log_likelihood", "converged", "cautions"],
    )
    return EstimatorComparison(table, facts)
