"""The plain answers at the top of the report."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesmix.checks.discrepancies import Check
from bayesmix.results.diagnostics import Diagnostics


@dataclass(frozen=True)
class Answer:
    status: Literal["good", "bad", "unknown"]
    headline: str
    reasons: Sequence[str]


def judge_draws(diagnostics: Diagnostics) -> Answer:
    """Say whether the draws can be trusted."""
    if problems := diagnostics.problems():
        return Answer("bad", "Not yet. Sampling has not converged.", problems)
    ess = int(np.fmin(diagnostics.ess_bulk, diagnostics.ess_tail).min())
    precision = f"Every parameter has at least {ess:,} effective draws"
    if diagnostics.chains == 1:
        remedy = "but one chain has no other to be compared with. Fit again with chains=4."
        return Answer("unknown", "Unclear. Only one chain ran.", [f"{precision}, {remedy}"])
    agreement = f"and R-hat is at most {np.nanmax(diagnostics.r_hat):.3f}."
    return Answer("good", "Yes. The chains agree.", [f"{precision}, {agreement}"])


def judge_model(checks: Sequence[Check], kind: str, draws: Answer) -> Answer:
    """Say whether simulations from the model resemble the data."""
    failed = [check for check in checks if check.finding]
    provisional = ["This is provisional until sampling converges."] * (draws.status == "bad")
    if failed:
        findings = [check.finding for check in failed if check.finding]
        headline = f"No. It fails {len(failed)} of {len(checks)} checks."
        return Answer("bad", headline, findings + provisional)
    if not checks:
        return not_checked("No check can be computed for these data.")
    reasons = ["Data simulated from the model resemble the real data."]
    if borderline := [check.name.lower() for check in checks if check.borderline]:
        reasons = [f"No check fails, but look at what is borderline: {', '.join(borderline)}."]
    if kind == "binary":
        reasons.append("A binary response can reveal only gross misfit.")
    if provisional:
        return Answer("unknown", "No misfit found so far.", reasons + provisional)
    headline = "Broadly, yes." if borderline else "Yes, in every respect checked."
    return Answer("good", headline, reasons)


def not_checked(reason: str) -> Answer:
    return Answer("unknown", "Not checked.", [reason])
