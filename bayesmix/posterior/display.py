"""Models and fits as text for the terminal and HTML for notebooks."""

import math
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from bayesmix.posterior.protocol import Description

# Notebooks would otherwise typeset a label between two dollar signs as mathematics.
NO_MATHS = "tex2jax_ignore mathjax_ignore"
_LEFT = 'style="text-align:left"'


def describe_text(description: Description) -> str:
    """Lay out a model's formula, facts, priors and cautions as plain text."""
    lines = [f"{description.title}: {description.formula}", *_aligned(description.facts)]
    if description.priors:
        lines += ["Priors", *_aligned(description.priors)]
    return "\n".join(lines + [f"Caution: {caution}" for caution in description.cautions])


def describe_html(description: Description) -> str:
    """Lay out a model's formula, facts, priors and cautions as escaped HTML."""
    parts = [
        (
            f"<p><strong>{escape(description.title)}</strong> "
            f"<code>{escape(description.formula)}</code></p>"
        ),
        _pairs_html(description.facts),
    ]
    if description.priors:
        parts += ["<p><strong>Priors</strong></p>", _pairs_html(description.priors)]
    parts += [f"<p><strong>Caution:</strong> {escape(text)}</p>" for text in description.cautions]
    return f'<div class="{NO_MATHS}">{"".join(parts)}</div>'


def fit_text(description: Description, summary: pd.DataFrame) -> str:
    table = format_summary(summary).to_string(max_rows=60, index_names=False)
    return f"{describe_text(description)}\n\n{table}"


def fit_html(description: Description, summary: pd.DataFrame) -> str:
    table = format_summary(summary).to_html(
        max_rows=60,
        index_names=False,
        escape=True,
        border=0,
        classes=NO_MATHS,
    )
    return describe_html(description) + table


def format_summary(summary: pd.DataFrame) -> pd.DataFrame:
    """Write a summary as text, each row to the precision that its SD warrants."""
    rows = [
        [
            *(format_estimate(row[name], row["sd"]) for name in ("mean", "sd", "lower", "upper")),
            *(_or_dash(row[name], ",.0f") for name in ("ess_bulk", "ess_tail")),
            _or_dash(row["r_hat"], ".3f"),
        ]
        for _, row in summary.iterrows()
    ]
    return pd.DataFrame(rows, index=summary.index, columns=summary.columns)


def format_estimate(value: float, sd: float) -> str:
    """Round at the SD's second significant digit, or its third if the SD is 10 or more."""
    if not (math.isfinite(value) and math.isfinite(sd) and sd > 0):
        return _or_dash(value, ".4g")
    place = math.floor(math.log10(sd)) - 1
    if place < -6 or abs(value) >= 1e9:
        digits = math.floor(math.log10(abs(value))) - place if value else 0
        return f"{value:.{min(max(digits, 1), 12)}e}"
    return f"{value:z.{max(0, -place + (place == 0))}f}"


def _or_dash(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)


def _aligned(pairs: Mapping[str, str]) -> Sequence[str]:
    width = max(map(len, pairs), default=0)
    return [f"  {name:<{width}}  {value}" for name, value in pairs.items()]


def _pairs_html(pairs: Mapping[str, str]) -> str:
    rows = (
        f"<tr><th {_LEFT}>{escape(name)}</th><td {_LEFT}>{escape(value)}</td></tr>"
        for name, value in pairs.items()
    )
    return f"<table>{''.join(rows)}</table>"
