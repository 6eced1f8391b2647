"""For a manuscript: the table of estimates, and a paragraph on the methods."""

import json
import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bayesmix.checks.findings.wording import joined
from bayesmix.errors import InputError
from bayesmix.export import csv_text
from bayesmix.posterior.display import format_summary
from bayesmix.posterior.posterior import CHANGED, Posterior
from bayesmix.report.equations import equations

_LATEX = {
    **{character: "\\" + character for character in "#$%&_{}"},
    **{character: "{" + character + "}" for character in "[]*-`',!?"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}
_SAMPLERS = {
    "laplace": (
        "a Markov chain whose proposals come from a Gaussian approximation and are corrected by "
        "a Metropolis–Hastings step, so that it targets the exact posterior"
    ),
    "swendsen-wang": "a Markov chain that moves whole clusters (Swendsen and Wang, 1987)",
    "nuts": "the No-U-Turn sampler (Hoffman and Gelman, 2014)",
    "published": "the published sampler, which is approximate",
}
_SOURCES = {"primm": "Christiansen and Morris, 1997", "coxpotts": "Martínez Vargas, 2019"}
_REFERENCES = {
    "Hoffman and Gelman, 2014": (
        "Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path "
        "lengths in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593–1623."
    ),
    "Swendsen and Wang, 1987": (
        "Swendsen, R. H. and Wang, J.-S. (1987). Nonuniversal critical dynamics in Monte Carlo "
        "simulations. Physical Review Letters 58, 86–88."
    ),
    "Christiansen and Morris, 1997": (
        "Christiansen, C. L. and Morris, C. N. (1997). Hierarchical Poisson regression modeling. "
        "Journal of the American Statistical Association 92, 618–632."
    ),
    "Martínez Vargas, 2019": "Martínez Vargas (2019). MSc thesis, Université de Montréal.",
    "Vehtari and others, 2021": (
        "Vehtari, A., Gelman, A., Simpson, D., Carpenter, B. and Bürkner, P.-C. (2021). "
        "Rank-normalization, folding, and localization: an improved R-hat for assessing "
        "convergence of MCMC. Bayesian Analysis 16, 667–718."
    ),
    "Abril-Pla and others, 2023": (
        "Abril-Pla, O. and others (2023). PyMC: a modern, and comprehensive probabilistic "
        "programming framework in Python. PeerJ Computer Science 9, e1516."
    ),
    "Kumar and others, 2019": (
        "Kumar, R., Carroll, C., Hartikainen, A. and Martin, O. (2019). ArviZ: a unified library "
        "for exploratory analysis of Bayesian models in Python. Journal of Open Source Software "
        "4, 1143."
    ),
}


def _one_line(text: str) -> str:
    return "".join(x if x.isprintable() else " " for x in text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(x, x) for x in _one_line(text))


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(text))


def _cells(summary: pd.DataFrame, escape: Callable[[str], str]) -> list[list[str]]:
    interval = f"{100 * summary.attrs['prob']:g}% interval"
    head = ["Parameter", "Mean", "SD", interval, "ESS", "R-hat"]
    rows = format_summary(summary).itertuples()
    return [
        [x if x == "R-hat" else escape(x) for x in head],
        *(
            [escape(str(label)), mean, sd, f"{lower} to {upper}", ess, r_hat]
            for label, mean, sd, lower, upper, ess, _, r_hat in rows
        ),
    ]


def estimates_table(summary: pd.DataFrame, style: str) -> str:
    if style == "csv":
        return csv_text(summary.reset_index())
    if style == "markdown":
        head, *rows = _cells(summary, _markdown)
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, [":--", *["--:"] * 5], *rows])
    if style == "latex":
        head, *rows = _cells(summary, _latex)
        lines = [
            " & ".join([label, *(re.sub(r"(?<![\w])-(?=\d)", "$-$", x) for x in rest)]) + r" \\"
            for label, *rest in [head, *rows]
        ]
        parts = [r"\begin{tabular}{lrrrrr}", r"\hline", lines[0], r"\hline", *lines[1:]]
        return "\n".join([*parts, r"\hline", r"\end{tabular}", ""])
    raise InputError(f'format must be "markdown", "latex" or "csv", not {style!r}.')


def _priors(priors: Sequence[tuple[str, str]]) -> str:
    shared: dict[str, list[str]] = {}
    for label, prior in priors:
        short = re.sub(r"\d+\.\d{5,}(?![\de])", lambda x: f"{float(x[0]):.4g}", prior)
        shared.setdefault(short, []).append(label)
    return "; ".join(f"for {joined(labels)}, {prior}" for prior, labels in shared.items())


def _convergence(fit: Posterior) -> str:
    diagnostics = fit.diagnostics
    least = np.fmin.reduce(np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail))
    found = [f"the smallest effective sample size was {least:,.0f}"] * bool(np.isfinite(least))
    if np.isfinite(diagnostics.r_hat).any():
        found.append(f"the largest R-hat was {np.nanmax(diagnostics.r_hat):.3f}")
    text = f"Over all parameters, {joined(found)} (Vehtari and others, 2021)." if found else ""
    return text + " The sampler had not converged." * bool(diagnostics.problems())


def methods_text(fit: Posterior) -> str:
    """A paragraph, the model's equations, and references, with an empty line between them."""
    model, attrs, diagnostics = fit.model.describe(), fit._tree.attrs, fit.diagnostics
    versions = json.loads(attrs["versions"])
    facts = "; ".join(f"{name[0].lower()}{name[1:]}: {text}" for name, text in model.facts.items())
    title = model.title if "–" in model.title else model.title[0].lower() + model.title[1:]
    sampler = _SAMPLERS.get(fit.sampler, f"the {fit.sampler} sampler")
    title += f" ({_SOURCES[fit.model.kind]})" if fit.model.kind in _SOURCES else ""
    changed = attrs.get(CHANGED)
    sentences = [
        f"We fitted a Bayesian {title} with the formula {model.formula} ({facts}).",
        f"The PyMC model was then changed ({changed})." if changed else "",
        f"The priors were: {_priors(list(model.priors.items()))}." if model.priors else "",
        f"We drew from the posterior with {sampler}.",
        (
            f"Each of {diagnostics.chains} chains kept {diagnostics.draws:,} draws after "
            f"{attrs['tuning_steps']:,} iterations of warm-up (seed {fit.seed})."
        ),
        _convergence(fit),
        "Intervals are equal-tailed posterior intervals.",
        (
            f"We used bayesmix {versions.get('bayesmix', '')}, which builds on PyMC (Abril-Pla and "
            "others, 2023) and ArviZ (Kumar and others, 2019)."
        ),
    ]
    paragraph = " ".join(filter(None, sentences))
    references = sorted(text for key, text in _REFERENCES.items() if key in paragraph)
    return "\n\n".join(
        filter(None, [paragraph, "\n".join(equations(fit.model)), "\n".join(references)])
    )
