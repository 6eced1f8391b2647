"""The parts of the report that show rates."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from bayesmix.arguments import generator
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.replicates import choose, spaced_draws
from bayesmix.figures import canvas
from bayesmix.figures.canvas import ALERT, INK, MODEL, RULE
from bayesmix.posterior.protocol import Panel
from bayesmix.primm import decisions
from bayesmix.primm.family import TAU, shape_of
from bayesmix.primm.rates import Rates
from bayesmix.primm.units import UnitModel
from bayesmix.terms.maps import Spatial
from bayesmix.terms.pictures import map_figure

_MOST_LINES = 150
_MOST_POINTS = 2000
_MOST_RANKED = 30
_FDR = 0.05


def rate_sections(model: UnitModel[Any], draws: xr.Dataset) -> list[Panel]:
    # A fixed seed, so that a fit always gives the same page.
    rng, draws = generator(0), spaced_draws(draws, min(len(model.exposure), 10_000))
    rates = Rates(model, draws)
    table, chances = rates.table(0.95, rng), rates.exceedance(None).to_numpy()
    lines, points = (choose(len(table), most, rng) for most in (_MOST_LINES, _MOST_POINTS))

    def scope(rows: Integers) -> str:
        return f" A random {len(rows):,} of the units are shown." * (len(rows) < len(table))

    return [
        *_maps(model, rates, rng),
        Panel(
            "Shrinkage",
            "Each line takes a unit from its observed rate to its posterior mean, on a square-root "
            f"scale. On average, units move {table['shrinkage'].mean():.0%} of the way to the rate "
            f"expected of them; those with few expected events move furthest.{scope(lines)}",
            _shrinkage(table.iloc[lines]),
        ),
        Panel(
            "Funnel plot",
            "Observed against expected events. About 95% of units would lie within the dashed "
            "limits by chance alone, and within the solid ones at a typical fitted dispersion. "
            f"Orange units are above expectation with probability 0.975.{scope(points)}",
            _funnel(model, draws, rates, points, chances[points] > 0.975),
        ),
        Panel(
            "Ranked rates",
            f"The {min(len(table), _MOST_RANKED)} highest posterior means, with 95% intervals; "
            "crosses are observed rates. Where intervals overlap, the order is uncertain.",
            _ranked(table, _unit_names(model)),
        ),
        _signals(model, rates, table.assign(probability=chances), rng),
    ]


def _maps(model: UnitModel[Any], rates: Rates, rng: np.random.Generator) -> Iterator[Panel]:
    """An area's rate pools its units by exposure."""
    for term in (x for x in model._parts.mean.terms if isinstance(x, Spatial) and x.map.outlines):
        codes, count = term.fitted.codes, len(term.levels)
        exposure, events = (
            np.bincount(codes, rates.exposure, count),
            np.zeros((count, rates.n_draws)),
        )
        for rows in rates.blocks():
            np.add.at(events, codes[rows], (rates.draw(rows, rng) * rates.exposure[rows]).T)
        known = np.where(exposure > 0, 1.0, np.nan)
        ratio = events / (exposure * known)[:, None] / (rates.counts.sum() / exposure.sum())
        reach = np.nanmax(np.abs(np.log(mean := ratio.mean(axis=1))))
        figure = map_figure(
            term.map.outlines,
            ("Log of the rate over the overall rate", np.log(mean), (-reach, reach)),
            (
                "Probability of a rate above the overall one",
                (ratio > 1).mean(axis=1) * known,
                (0, 1),
            ),
        )
        text = "Each area's posterior rate, beside that of all areas together."
        yield Panel(
            "Rates on the map", text + " Blank areas have no rows." * (not exposure.all()), figure
        )


def _unit_names(model: UnitModel[Any]) -> "pd.Series[Any]":
    data = model._parts.design.kept
    if not model.unit:
        return pd.Series([f"row {canvas.level_text(label)}" for label in data.index])
    columns = [
        [
            f"{name} {value}" if data[name].dtype.kind in "iuf" else str(value)
            for value in data[name]
        ]
        for name in (*model.unit, *filter(None, [model.arm]))
    ]
    return pd.Series([", ".join(parts) for parts in zip(*columns, strict=True)])


_ROOT = (lambda value: np.sqrt(np.maximum(value, 0)), np.square)


def _shrinkage(table: pd.DataFrame) -> Figure:
    figure, axes = canvas.new_axes("Rate", "", height=2.4)
    ends = table[["observed", "mean"]].to_numpy().T
    axes.plot(ends, [1, 0], c=MODEL, lw=0.9, alpha=0.55, marker="o", ms=2.5, clip_on=False)
    axes.set_xscale("function", functions=_ROOT)
    top = ends.max() * 1.03
    axes.set_xticks(sorted({float(f"{top * share**2:.1g}") for share in (0, 0.2, 0.4, 0.65, 0.9)}))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        xlim=(0, top), ylim=(-0.15, 1.15), yticks=[0, 1], yticklabels=["Posterior", "Observed"]
    )
    return figure


def _funnel(
    model: UnitModel[Any], draws: xr.Dataset, rates: Rates, rows: Integers, high: np.ndarray
) -> Figure:
    given = model.predictive(draws, None, "include", generator(0)).given(rows)
    expected: Floats = np.exp(np.median(given.predictor, axis=0))
    ratio, shape = rates.counts[rows] / expected, float(np.median(shape_of(given[TAU])))
    figure, axes = canvas.new_axes("Expected events", "Observed over expected")
    grid = np.geomspace(expected.min() / 1.3, expected.max() * 1.3, 200)
    laws = {"Chance": stats.poisson(grid), "Model": stats.nbinom(shape, shape / (shape + grid))}
    for (name, law), colour, style in zip(laws.items(), (RULE, MODEL), ("--", "-"), strict=True):
        for tail in (0.025, 0.975):
            # Interpolating within the step of the distribution keeps the limits smooth.
            count = law.ppf(tail)
            limit = np.maximum(count + 0.5 - (law.cdf(count) - tail) / law.pmf(count), 0) / grid
            axes.plot(grid, limit, style, c=colour, lw=1.1, label=name if tail > 0.5 else None)
    size = 4 if len(rows) < 300 else 2
    for shown, colour in ((~high, INK), (high, ALERT)):
        axes.plot(expected[shown], ratio[shown], "o", c=colour, ms=size, mew=0, clip_on=False)
    axes.axhline(1, c=RULE, lw=0.7)
    axes.set(xscale="log", ylim=(0, 1.15 * max(2.0, ratio.max(), limit[-1])))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("{x:g}" if grid[-1] < 5 * grid[0] else "")
    canvas.legend_above(axes)
    return figure


def _ranked(table: pd.DataFrame, names: "pd.Series[Any]") -> Figure:
    order = np.argsort(-table["mean"].to_numpy(), kind="stable")[:_MOST_RANKED]
    top, positions = table.iloc[order], np.arange(len(order))
    figure, axes = canvas.new_axes("Rate", "", height=max(1.8, 0.75 + 0.17 * len(order)))
    axes.hlines(positions, top["lower"], top["upper"], color=MODEL, lw=1.4)
    axes.plot(top["mean"], positions, "o", c=MODEL, ms=4)
    axes.plot(top["observed"], positions, "x", c=INK, ms=4, mew=0.9)
    axes.set_yticks(positions, [canvas.shorten(name, 28) for name in names.iloc[order]], fontsize=9)
    axes.set(ylim=(len(order) - 0.3, -0.7), xlim=(0, None))
    return figure


def _signals(
    model: UnitModel[Any], rates: Rates, table: pd.DataFrame, rng: np.random.Generator
) -> Panel:
    pairing = [name for name in model.pairing if name != model.arm]
    if model.arm is not None:
        pairs = decisions.pair_units(model, None, None, None)
        table = decisions.contrast_table(rates, pairs, 0.95, rng, 1.0)
        what = f"a higher rate in {table.attrs['level']} than in {table.attrs['reference']}"
        table = table[["ratio", "ratio_lower", "ratio_upper", "probability"]]
    else:
        what, table = "a rate above the one expected of it", table.drop(columns=["sd", "shrinkage"])
        keys = model._parts.design.kept[pairing].assign(row=table.index.to_flat_index())
        table = table.set_axis(pd.MultiIndex.from_frame(keys))
    found = decisions.select_signals(table, _FDR)
    text = (
        f"{len(found):,} of {len(table):,} are listed for {what}, at a Bayesian false discovery "
        f"rate of {_FDR:.0%}: that share at most is expected to have no excess. An excess need "
        "not be large."
    )
    if model.arm is not None:
        text += " Units borrow any common effect of the arm, and can be listed for that alone."
    if model.stratum and pairing:
        found = found.iloc[
            np.argsort(pd.factorize(found.index.get_level_values(0), sort=True)[0], kind="stable")
        ]
    names = " : ".join(map(str, found.index.names))
    found = found.set_axis(list(map(canvas.level_text, found.index))).rename_axis(columns=names)
    return Panel("Signals", text, table=found if len(found) else None)
