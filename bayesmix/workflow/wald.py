"""Selecting fixed terms by Wald tests in ordinary logistic regressions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from bayesmix.arguments import check_probability, require_count
from bayesmix.data.formula.reading import Term, term_label
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError, collecting_warnings, warn
from bayesmix.glmm.model import GLMM
from bayesmix.workflow.display import Tabled
from bayesmix.workflow.variants import (
    Names,
    as_glmm,
    design_of,
    find_terms,
    formula_of,
    separated_terms,
    variant,
    within_another,
    without_terms,
)

_COLUMNS = ["df", "wald", "p_value", "step", "kept", "reason"]


@dataclass(frozen=True, eq=False, repr=False)
class TermSelection(Tabled):
    """The terms that survive, and why. Made by `select_terms`."""

    model: GLMM
    """With the kept terms, in the same rows."""
    table: pd.DataFrame
    """By term, from the last fit that held it: `df wald p_value step kept reason`."""

    @property
    def kept(self) -> list[str]:
        return list(self.table.index[self.table["kept"]])

    def _heading(self) -> str:
        formula = design_of(self.model).formula
        return f"Selection kept {len(self.kept)} of {len(self.table)} terms: {formula}"


def select_terms(
    model: Any, *, keep: Names = (), level: float = 0.05, batch: int = 6
) -> TermSelection:
    """Admit a few terms, remove the least significant until all are significant, and repeat.

    A factor is tested as a whole. A term with separation has no Wald test, and is kept with a
    warning. The p-values of the survivors are too small, since they were chosen for being small.

    Parameters
    ----------
    model : GLMM
        With a logit link, and every candidate as a fixed term. Terms enter in the formula's order.
    keep : list of str
        Terms to keep whatever the tests say.
    level : float
        A term stays if its p-value is smaller.
    batch : int
        The most terms in one fit. Once that many have been kept, the rest enter one at a time.
    """
    model = as_logistic(model)
    check_probability(level, "level")
    require_count("batch", batch, 1)
    formula = formula_of(model)
    forced = find_terms(formula, keep, "keep")
    candidates = [term for term in formula.fixed if term]
    if groups := list(dict.fromkeys(term.group for term in design_of(model).groups)):
        warn(
            f"The Wald tests ignore the group terms in {listing(groups)}, so they overstate the "
            "evidence for predictors that vary between groups. The selected model keeps them."
        )
    current = [term for term in candidates if term in forced or within_another(term, forced)]
    waiting = [term for term in candidates if term not in current]
    rows: dict[Term, list[Any]] = {}
    step, settled = 0, True
    while True:
        if settled:
            room = max(batch - len(current), 1)
            current, waiting = [*current, *waiting[:room]], waiting[room:]
        step += 1
        removable = {}
        for term, (df, wald) in _wald_tests(model, current).items():
            p_value = float(stats.chi2.sf(wald, df))
            if np.isnan(wald):
                reason = "separation"
            elif term in forced:
                reason = "asked for"
            elif p_value < level:
                reason = "significant"
            elif within_another(term, [*current, *waiting]):
                crossed = any(set(term) < set(other) for other in [*current, *waiting])
                reason = "in an interaction" if crossed else "in a higher power"
            else:
                reason, removable[term] = "not significant", p_value
            rows[term] = [df, wald, p_value, step, term not in removable, reason]
        # One at a time: of two overlapping terms, each looks useless beside the other.
        if not (settled := not removable):
            current.remove(max(removable, key=removable.__getitem__))
        elif not waiting:
            break
    index = pd.Index(list(map(term_label, candidates)), name="term")
    table = pd.DataFrame([rows[term] for term in candidates], index, _COLUMNS)
    if separated := [term for term in candidates if rows[term][-1] == "separation"]:
        _warn_of_separation(model, separated)
    removed = [term for term in candidates if term not in current]
    selected = variant(model, without_terms(formula, removed))
    return TermSelection(selected, table.astype({"kept": bool}))


def as_logistic(given: Any) -> GLMM:
    model = as_glmm(given)
    stated = model.specification()
    if model.observed().kind not in ("binary", "binomial") or stated["link"] != "logit":
        raise InputError(
            f"Selection needs a logistic model, not a {stated['family']} one with a "
            f'{stated["link"]} link. Build it with family="binomial".'
        )
    if not design_of(model).has_intercept:
        raise InputError("Selection needs an intercept. Remove the 0 or -1 from the formula.")
    return model


def _ordinary(model: GLMM, terms: Sequence[Term]) -> GLMM:
    formula = replace(formula_of(model), fixed=((), *terms), bars=())
    return variant(model, formula, priors=False, Z={})


def _warn_of_separation(model: GLMM, terms: Sequence[Term]) -> None:
    # One term that decides every row leaves no other with an estimate, so point to it.
    alone = [term_label(term) for term in terms if separated_terms(_ordinary(model, [term]))]
    cause = f" It arises from {listing(alone)} alone." if 0 < len(alone) < len(terms) else ""
    warn(
        f"There is separation in {listing(list(map(term_label, terms)))}: some outcomes are "
        f"predicted perfectly, so those terms have no Wald test and are kept untested.{cause} "
        "Check that no term records the outcome; then merge rare levels, make the factor random, "
        "or use fit()."
    )


def _wald_tests(model: GLMM, terms: Sequence[Term]) -> dict[Term, tuple[int, float]]:
    """Each term's degrees of freedom and statistic, which is NaN under separation."""
    ordinary = _ordinary(model, terms)
    with collecting_warnings():
        estimate = ordinary.estimate()
    design, separated = design_of(ordinary), separated_terms(ordinary)
    if not (estimate.converged or separated):
        raise InputError(f"The fit of {design.formula} did not converge. Try a smaller batch.")
    fixed, trials = design.rows.fixed, ordinary.observed().trials
    beta = estimate.summary()["estimate"].to_numpy()
    predictor = fixed @ beta + design.rows.offset
    weight = special.expit(predictor) * special.expit(-predictor)
    root = fixed * np.sqrt(weight if trials is None else weight * trials)[:, None]
    tests = {}
    for term in terms:
        name = term_label(term)
        own = list(design.fixed_terms[name])
        # b' Cov(b)^-1 b is the squared length of the part of W^(1/2) X b that the other columns
        # cannot explain. That needs no inverse, which separation elsewhere would make singular.
        effect = root[:, own] @ beta[own]
        others = np.linalg.qr(np.delete(root, own, axis=1))[0]
        wald = np.sum((effect - others @ (effect @ others)) ** 2)
        tests[term] = len(own), np.nan if name in separated else float(wald)
    return tests
