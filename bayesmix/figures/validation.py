"""Figures of cross-validation and of simulation-based calibration."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesmix.arrays import Floats
from bayesmix.figures import canvas
from bayesmix.figures.canvas import ALERT, BAND, INK, MODEL, RULE


def validation(
    calibration: pd.DataFrame, roc: tuple[pd.DataFrame, float] | None, brier: "pd.Series[Any]"
) -> Figure:
    second = roc is not None or bool(brier.notna().any())
    with canvas.report_style():
        figure = canvas.new_figure(4.0 * (1 + second), 3.7)
        axes, *others = figure.subplots(1, 1 + second, squeeze=False).ravel()
        x = calibration["predicted"]
        axes.vlines(x, calibration["lower"], calibration["upper"], color=BAND, lw=5)
        axes.plot(x, calibration["observed"], "o", c=INK, ms=4)
        axes.axline((x.mean(), x.mean()), slope=1, c=RULE, lw=0.8)
        axes.set(
            title=f"Calibration: {canvas.shorten(calibration.attrs['of'])}", xlabel="Predicted"
        )
        axes.set_ylabel("Observed, with 95% interval")
        if roc is not None:
            others[0].plot(roc[0]["false_positive_rate"], roc[0]["sensitivity"], c=MODEL)
            others[0].plot([0, 1], [0, 1], c=RULE, lw=0.8)
            others[0].set(
                title=f"ROC: AUC {roc[1]:.3f}", xlabel="False positive rate", ylabel="Sensitivity"
            )
        elif second:
            others[0].plot(brier, "o-", c=MODEL)
            others[0].set(
                title="Brier score",
                xlabel="Time",
                ylabel="Lower is better",
                ylim=(0, 1.15 * brier.max()),
            )
    return figure


def rank_curves(curves: pd.DataFrame, band: Floats, passed: "pd.Series[Any]") -> Figure:
    with canvas.report_style():
        figure, panels = canvas.panels(len(curves), 4, 1.6, sharex=True, sharey=True)
        grid = np.array(curves.columns, float)
        for axes, (label, curve) in zip(panels, curves.iterrows(), strict=True):
            axes.fill_between(grid, *band, color=BAND, lw=0)
            axes.plot(grid, curve, c=INK if passed[str(label)] else ALERT)
            axes.set_title(canvas.shorten(str(label), 26), fontsize=9)
        figure.supxlabel("Rank of the true value among the draws", fontsize=10)
        figure.supylabel("ECDF minus uniform", fontsize=10)
    return figure
