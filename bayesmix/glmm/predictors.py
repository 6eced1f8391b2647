"""A GLMM's predictors, with default priors scaled to the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.building import Design, build_design
from bayesmix.data.design.identification import examine_columns
from bayesmix.data.design.neighbours import Neighbours
from bayesmix.data.formula.reading import read_formula
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.families.base import Auxiliary, Family
from bayesmix.glmm.formulas import Formulas
from bayesmix.mixed import predictors
from bayesmix.mixed.coefficients import Anchored, Coefficients, Thresholds
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.serial import takes_residuals
from bayesmix.priors.defaults import Defaults, default_prior, half_normal
from bayesmix.priors.laws import Prior
from bayesmix.terms.base import TERMS, Setting
from bayesmix.terms.levels import Stems

_WIDTH = 2.5
_INTERCEPT_WIDTH = 5.0
_SCALE_WIDTH = 0.5
_OF_SCALES = Defaults(
    Prior("Flat"), _SCALE_WIDTH, partial(half_normal, _SCALE_WIDTH), 0.3, ("scale_beta", "scale_sd")
)


def make_predictors(
    design: Design,
    family: Family,
    precisions: Mapping[str, sparse.csr_array],
    formulas: Formulas,
    sigma: str | None,
    scales: Mapping[str, str],
    centre: bool,
    maps: Mapping[str, Neighbours],
) -> tuple[Predictor, dict[str, Predictor]]:
    """The mean's predictor, and those of the family's other parameters."""
    defaults, stems = replace(_defaults(design, family), centre_others=centre), Stems()
    variable, residuals = "beta" * bool(family.title), takes_residuals(family)
    setting = Setting(design, defaults, stems, family.title, "", variable, maps, residuals)
    terms = predictors.make_terms(setting, precisions)

    def anchored(title: str, own: Design, base: Auxiliary | None) -> Predictor:
        return predictors.anchored_predictor(
            title, own, base, replace(_OF_SCALES, centre_others=centre), setting
        )

    @cache
    def of_thresholds() -> Design:
        return formulas.threshold_design(design)

    def other(own: Auxiliary) -> Predictor:
        implied = {
            "strata": f" + {formulas.strata_term}" * bool(formulas.strata),
            "rate": formulas.exposure,
        }
        rest = implied.get(own.follows, "")
        if own.follows == "mean":
            level = default_prior("Normal", _INTERCEPT_WIDTH, own.start - design.rows.offset.mean())
            like = replace(
                setting, parameter=own.title, defaults=replace(defaults, intercept=level)
            )
            return Predictor(own.name, Coefficients(like), predictors.make_terms(like, precisions))
        if own.follows == "cs":
            like = Setting(of_thresholds(), defaults, stems, own.title, variable="beta")
            return Predictor(own.name, Anchored(like, None), [])
        if own.name in formulas.others:
            rows = formulas.design(formulas.others[own.name] + rest, design.kept)
            return predictors.formula_predictor(own, rows, setting)
        if own.name == "sigma" and sigma:
            return anchored(own.name, _read_anchored(own.name, sigma + rest, design, formulas), own)
        rows = formulas.design(f"~ 1{rest}", design.kept)
        return predictors.anchored_predictor(
            own.name, rows, own, replace(_OF_SCALES, slope=1.0) if rest else _OF_SCALES, setting
        )

    others = {own.name: other(own) for own in family.parameters if own.by_row}
    of_groups = {
        group: anchored(
            f"scale({group})", _read_anchored(f"the SD of {group}", text, design, formulas), None
        )
        for group, text in scales.items()
    }
    if of_groups and family.title:
        raise InputError(f"The {family.name} family takes no scale=.")
    taken = [
        x for own in (family.level, *family.parameters) if own for x in (own.name, *own.labels)
    ]
    taken += [
        x for each in (*others.values(), *of_groups.values()) for x in each.coefficients.labels
    ]
    fixed: Coefficients
    if family.thresholds:
        fixed = Thresholds(setting, taken, family)
    else:
        fixed = (
            Anchored(setting, family.level, taken) if family.level else Coefficients(setting, taken)
        )
    mean, *rest = predictors.join_keyed_terms(
        [Predictor("mean", fixed, terms, of_groups), *others.values()]
    )
    return mean, dict(zip(others, rest, strict=True))


def _read_anchored(name: str, formula: str, main: Design, formulas: Formulas) -> Design:
    what, parsed = f"The formula for {name}", read_formula(formula)
    if parsed.response is not None or parsed.offsets:
        raise InputError(f'{what} takes no response or offset. Write it like "~ C(environment)".')
    # With an intercept, ~ 0 + C(g) spans the same SDs.
    terms = TERMS if name == "sigma" else ()
    design = build_design(f"{formula} + 1", main.kept, terms=terms, contrasts=formulas.contrasts)
    design = replace(design, formula=formula)
    if len(design.groups) > 1 or any(term.terms != ("Intercept",) for term in design.groups):
        raise InputError(f"{what} can have one group term, of the form (1 | stratum).")
    if (aliased := examine_columns(design.rows.fixed).aliased[1:]).any():
        labels = [label for label, bad in zip(design.fixed_labels[1:], aliased, strict=True) if bad]
        raise InputError(f"{what} has constant or collinear columns: {listing(labels)}.")
    return design


def _defaults(design: Design, family: Family) -> Defaults:
    offset = design.rows.offset
    typical, scale = family.typical_predictor(offset), family.reach(offset)
    # Without an intercept, the coefficients must also reach the response's level.
    reach = scale if design.has_intercept else math.hypot(scale, typical)
    sd_reach = scale if design.has_intercept or _spans_constant(design.rows.fixed) else reach
    level = float(offset.mean()) if family.thresholds else typical
    intercept = default_prior("Normal", _INTERCEPT_WIDTH * scale, level)
    sd = partial(half_normal, _WIDTH * sd_reach)
    return Defaults(intercept, _WIDTH * reach, sd, 0.5 * family.scale, spread=_WIDTH * scale)


def _spans_constant(fixed: Floats) -> bool:
    """Whether these columns can stand in for an intercept, as a factor's levels do."""
    ones = np.ones(len(fixed))
    return bool(np.allclose(fixed @ np.linalg.lstsq(fixed, ones, rcond=None)[0], ones))
