"""All that is tried on a GLMM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.checks.directed import means
from bayesmix.checks.directed.repairs import Repairs
from bayesmix.checks.directed.scores import Scores, chances, quantile_residuals
from bayesmix.checks.directed.shapes import Shapes
from bayesmix.checks.directed.trials import Repair, Search, Trial
from bayesmix.data.formula.syntax import column_names
from bayesmix.families.base import Family
from bayesmix.families.law import Law
from bayesmix.glmm.checking import counts
from bayesmix.glmm.checking.hazards import Drift
from bayesmix.mixed.checking.evidence import scored_draws
from bayesmix.mixed.checking.search import Inspection, strongest
from bayesmix.mixed.model import MixedModel

_OTHER_LINKS = {
    "identity": ("log", ""),
    "sqrt": ("log", "identity"),
    "log": ("", "sqrt identity"),
    "inverse": ("log", "log"),
    "logit": ("cloglog", ""),
    "probit": ("cloglog", ""),
    "cloglog": ("", "logit"),
}
"""The links to try if the response bends up, and if it bends down."""
_OTHER_TAILS = {
    "gaussian": {"weight": ("student_t", ""), "skew": ("lognormal", "")},
    "student_t": {"skew": ("lognormal", "")},
    "gamma": {"skew": ("lognormal", "weibull"), "weight": ("loglogistic", "")},
    "lognormal": {"skew": ("", "gamma"), "weight": ("loglogistic", "")},
    "weibull": {"skew": ("lognormal", "")},
    "loglogistic": {"skew": ("", "weibull")},
    "exponential": {"width": ("gamma", "gamma")},
}
"""The families to try for too much of a feature, and for too little."""
_SPREADS = ("sigma", "shape", "phi")


def directed_checks(
    model: MixedModel[Any], draws: xr.Dataset, further: pd.DataFrame, rng: np.random.Generator
) -> Search:
    parts, stated = model._parts, model.specification()
    family, link = parts.family, parts.family.link.name
    suffix = f"({link})" * (link != family.links[0])
    repairs = Repairs(stated["formula"], family.name + suffix, stated["priors"])
    inspection = Inspection(parts, draws, further, repairs, rng)
    features = counts.features(family) if isinstance(family, Law) else {}
    evidence = inspection.evidence(features)
    scores, trials = evidence.scores, list(inspection.outliers())
    if features and isinstance(family, Law):
        trials += counts.CountChecks(inspection, family, evidence, suffix).trials()
    if "dispersion" in features:
        scores = scores.widened(max(1.0, np.square(scores.draws).mean() / scores.weight.mean()))
    del evidence
    others = (
        inspection.evidence({}, x.name).scores for x in family.parameters if x.follows == "mean"
    )
    each = [list(inspection.of_predictor(own)) for own in (scores, *others)]
    trials += [*strongest(each), *_of_link(inspection, scores), *_of_shape(inspection, stated)]
    if isinstance(family, Law) and (drift := Drift.of(model, draws)):
        trials += drift.trials(inspection)
    return inspection.found(trials)


def _of_link(inspection: Inspection, scores: Scores) -> Iterator[Trial]:
    family, repairs = inspection.parts.family, inspection.repairs
    # With one covariate a wrong link is a curve, and with smooths it cannot be told from one.
    if len(inspection.covariates) < 2 or inspection.parts.mean.written or family.sets:
        return
    if family.kind in ("binary", "binomial") and family.walled:
        return
    others = {}
    for direction, names in zip(
        (1.0, -1.0), _OTHER_LINKS.get(family.link.name, ("", "")), strict=True
    ):
        able = [name for name in names.split() if name in family.links]
        offset = inspection.design.rows.offset.any()
        if able and not offset and (family.values.min() >= 0 or family.kind == "ordinal"):
            others[direction] = repairs.of_family(f"{family.name}({able[0]})")
    yield from means.link(scores, inspection.typical_predictor(), others)


def _other_tails(
    family: Family, repairs: Repairs, plain: bool
) -> dict[str, tuple[Repair | None, Repair | None]]:
    """`plain` if nothing that the user stated belongs to this family alone."""
    base = getattr(family, "base", family).name

    def repair(name: str) -> Repair | None:
        zeros = getattr(family, "zero", "") != "impossible"
        if not name or (name == "lognormal" and family.values.min() < (0 if zeros else 1e-300)):
            return None
        if name == "student_t":
            return repairs.of_family(repairs.family.replace(base, name))
        if not plain:
            return None
        name = "cox" if family.kind == "survival" else family.name.removesuffix(base) + name
        return repairs.of_family(name)

    found = {x: (repair(a), repair(b)) for x, (a, b) in _OTHER_TAILS.get(base, {}).items()}
    return {feature: pair for feature, pair in found.items() if any(pair)}


def _of_shape(inspection: Inspection, stated: dict[str, Any]) -> Iterator[Trial]:
    parts, repairs, family = inspection.parts, inspection.repairs, inspection.parts.family
    name = next((x.name for x in family.parameters if x.name in _SPREADS), None)
    plain = len(parts.predictors) == 1 + len(parts.mean.scales) + ("hu" in parts.others)
    plain &= not (stated["weights"] or stated["sigma"] or "se" in family.response.additions)
    tails = {} if parts.residuals else _other_tails(family, repairs, plain)
    if family.weights is not None or not (name or tails):
        return
    (predictions, n_draws), rows = (
        scored_draws(parts, inspection.draws, len(inspection.rows), 4),
        inspection.rows,
    )
    residuals = quantile_residuals(*chances(predictions, rows, n_draws), inspection.rng)
    shapes = Shapes(residuals, inspection.rng, 1.5 if parts.residuals else 1.0)
    yield from shapes.tails(tails)
    if name is None:
        return
    if isinstance(stated["sigma"], str):
        formula = f"{repairs.formula}; sigma {stated['sigma']}"
        repairs = Repairs(formula, repairs.family, arguments={"sigma": None})
    used = parts.others[name].design.parsed.columns() if name in parts.others else []
    unused = [x for x in inspection.covariates if not set(column_names(x.node)) & set(used)]
    yield from shapes.spread(unused, lambda x: repairs.parameter(name, x.text))
    terms = [
        *(x.text for x in unused),
        *(f"(1 | {x.text})" for x in inspection.groups if x.name not in used),
    ]
    if len(terms) > 1 and not used:
        rising = tails.get("skew", (None,))[0] if family.link.name == "identity" else None
        wider = repairs.parameter(name, " + ".join(terms))
        predicted = (
            predictions.expected(rows) if family.kind == "count" else predictions.predictor(rows)
        )
        yield from shapes.spread_by_prediction(
            predicted.T, lambda up: rising if up and rising else wider
        )
