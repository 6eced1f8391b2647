"""A page of several fits of one response."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from markupsafe import Markup

from bayesmix.arguments import generator
from bayesmix.checks.directed.table import search
from bayesmix.errors import InputError
from bayesmix.figures import canvas
from bayesmix.posterior.display import format_summary
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.protocol import Description
from bayesmix.report import misfits
from bayesmix.report.elements import gallery, row, table, tag, text
from bayesmix.report.page import render, write_page
from bayesmix.report.section import Answer, Heading, part
from bayesmix.report.sections.estimates import judge_draws

_NEGLIGIBLE = 4.0
_MOST_PARAMETERS = 100


def write_comparison(
    fits: Mapping[str, Posterior], ranking: pd.DataFrame, group: str | None, target: Path
) -> Path:
    """`ranking` is ArviZ's table, the best first."""
    ranked = {str(name): fits[name] for name in ranking.index}
    losses, errors = (np.abs(ranking[x].to_numpy(float)) for x in ("elpd_diff", "dse"))
    response = next(iter(fits.values())).model.observed().name
    heading = Heading(Description(f"{len(fits)} models of {response}", "", {}, {}))
    left_out = "row" if group is None else f"level of {group}"
    unsettled = [name for name, fit in ranked.items() if fit.diagnostics.problems()]
    marks = ranking.get("warning", ranking.get("diag_elpd"))
    doubtful = [str(name) for name, doubt in ([] if marks is None else marks.items()) if doubt]
    answer = _best(list(ranked), losses, errors, unsettled, doubtful)
    heading.answers["best"] = f"Which best predicts a left-out {left_out}?", answer
    heading.notes += [f"Sampling of {name} has not converged." for name in unsettled]
    heading.notes += [
        f"The score of {name} may be too optimistic, because some {left_out} is very influential. "
        "Compare again with refit=True."
        for name in doubtful
    ]
    with canvas.report_style():
        parts = [
            part("comparison", "Models", _models(ranked, losses, errors)),
            part("estimates", "Estimates", _estimates(ranked)),
        ]
    return write_page(target, render(heading, shown=parts))


def _best(
    names: list[str],
    losses: np.ndarray,
    errors: np.ndarray,
    unsettled: list[str],
    doubtful: list[str],
) -> Answer:
    if unsettled:
        return Answer("unknown", "Cannot tell, because not every fit has converged.", [])
    close = np.array(names[1:])[(losses <= np.maximum(2 * errors, _NEGLIGIBLE))[1:]].tolist()
    rule = f"A lead counts if it exceeds {_NEGLIGIBLE:g}, and twice its standard error."
    if close:
        return Answer(
            "unknown", f"{names[0]} leads, but not clearly over {', '.join(close)}.", [rule]
        )
    # A rival's optimistic score only understates the lead.
    if names[0] in doubtful:
        return Answer("unknown", f"{names[0]} leads, but its score is not reliable.", [rule])
    return Answer("good", f"{names[0]} predicts best.", [rule, "The best can still be wrong."])


def _misfits(fit: Posterior) -> str:
    try:
        found = misfits.flags(search(fit, None, generator(fit.seed)))
    except InputError:
        return "not checked"
    return "; ".join(f"{x.check} {x.variable}" for x in found[:3]) or "none found"


def _models(
    fits: Mapping[str, Posterior], losses: np.ndarray, errors: np.ndarray
) -> Iterator[Markup]:
    rows: list[Markup] = []
    for (name, fit), loss, error in zip(fits.items(), losses, errors, strict=True):
        model = fit.model.describe()
        formula = (
            tag("code", model.formula) + Markup("<br>") + model.facts.get("Family", model.title)
        )
        behind = f"{loss:,.1f} ± {error:,.1f}" if rows else "best"
        rows.append(
            row(name, formula, behind, judge_draws(fit.diagnostics).headline, _misfits(fit))
        )
    yield table(("Name", "Model", "elpd behind", "Converged?", "Misfits"), rows)
    yield text(
        "The elpd is the log probability that a model gives to data it has not seen. Each "
        "difference is shown with its standard error.",
        class_="aside",
    )
    figure, axes = canvas.new_axes("elpd less the best's, ± 2 SE", "", 1.0 + 0.3 * len(fits))
    axes.errorbar(-losses, range(len(fits)), xerr=2 * errors, fmt="o", c=canvas.MODEL)
    axes.axvline(0, c=canvas.RULE, lw=0.8)
    axes.set_yticks(range(len(fits)), [canvas.shorten(name) for name in fits])
    axes.set_ylim(len(fits) - 0.4, -0.6)
    yield gallery([canvas.picture(figure, "Predictive score")])


def _estimates(fits: Mapping[str, Posterior]) -> Iterator[Markup]:
    summaries = [format_summary(fit.summary()) for fit in fits.values()]
    labels = list(dict.fromkeys(label for own in summaries for label in own.index))
    cells = [own["mean"] + " (" + own["lower"] + " to " + own["upper"] + ")" for own in summaries]
    rows = (row(x, *(own.get(x, "") for own in cells)) for x in labels[:_MOST_PARAMETERS])
    yield table(("Parameter", *fits), rows)
    yield text(
        "Posterior means and 95% intervals. A coefficient changes its meaning with the link, and "
        "with the interactions that it is part of.",
        f"The first {_MOST_PARAMETERS} are shown." * (len(labels) > _MOST_PARAMETERS),
        class_="aside",
    )
