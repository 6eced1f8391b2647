"""A GLMM's priors: defaults scaled to the data, overridden by stated ones."""

import math

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design import Design
from bayesmix.data.identification import examine_columns
from bayesmix.data.priors import Prior
from bayesmix.errors import InputError
from bayesmix.mixed.centring import centred_columns, centred_design, choose_bases, invert
from bayesmix.mixed.family import Family
from bayesmix.mixed.naming import Names, SubmodelNames
from bayesmix.mixed.priors import Priors, concentration_of, default_prior, effect_units
from bayesmix.mixed.stated import CLASSES, Stated

_WIDTH = 2.5
_INTERCEPT_WIDTH = 5.0
_SCALE_WIDTH = 0.5


def choose_priors(
    stated: object, design: Design, family: Family, names: Names, conventions: int
) -> Priors:
    """Give every parameter the prior stated for its label, or its class, or a default."""
    lookup = Stated(stated, names.parameters)
    bases = choose_bases(design, names, lookup, True, conventions > 1)
    columns = examine_columns(
        centred_columns(design) if conventions > 1 else design.rows.fixed,
        any_origin=conventions > 1,
    )
    typical = family.typical_predictor(design.rows.offset)
    scale = _predictor_scale(family, design.rows.offset)
    labels = names.parameters.get("beta", [])
    slopes = labels[1:] if design.has_intercept and not family.thresholds else labels
    # Without an intercept, the coefficients must also reach the response's level.
    reach = scale if design.has_intercept else math.hypot(scale, typical)
    beta = [
        lookup.find(f"`{label}`" if label in CLASSES else label, "beta")
        or default_prior("Normal", _WIDTH * reach / spread, 0.0)
        for label, spread in zip(slopes, columns.spread[design.has_intercept :], strict=True)
    ]
    threshold = None
    if design.has_intercept:
        level = lookup.find(*(["threshold"] if family.thresholds else []), "Intercept")
        if level is None:
            location = design.rows.offset.mean() if family.thresholds else typical
            level = default_prior("Normal", _INTERCEPT_WIDTH * scale, float(location))
        if family.thresholds:
            threshold = level
        else:
            beta.insert(0, level)
    if threshold is not None and threshold.support != (-math.inf, math.inf):
        raise InputError(f"Thresholds need a prior on the whole real line, not {threshold}.")

    sd_reach = scale if design.has_intercept or _spans_constant(design.rows.fixed) else reach
    sd = [
        (
            lookup.find(label, "sd") or default_prior("HalfNormal", _WIDTH * sd_reach * unit)
        ).positive(label)
        for term, rows in zip(
            names.terms, centred_design(design, bases.fixed, bases.terms).rows.groups, strict=True
        )
        for label, unit in zip(term.sds, effect_units(rows), strict=True)
    ]
    own = {dispersion.name: dispersion.prior for dispersion in family.dispersions}
    if "sigma" in own:
        own["sigma"] = default_prior("HalfNormal", _WIDTH * scale * math.sqrt(family.trials.mean()))
    own = {name: (lookup.find(name) or prior).positive(name) for name, prior in own.items()}
    concentration = [concentration_of(lookup, term) for term in names.terms]
    of_submodels = {
        k: v
        for each in names.submodels
        for k, v in _submodel(lookup, each, bases.submodels[each.beta]).items()
    }
    lookup.check_all_used(family.name)
    return Priors(beta, threshold, bases, sd, concentration, own, of_submodels)


def _submodel(lookup: Stated, names: SubmodelNames, basis: Floats) -> dict[str, list[Prior]]:
    spreads = (names.model.columns @ invert(basis)).std(axis=0)
    beta = [
        lookup.find(label, "scale_beta") or default_prior("Normal", _SCALE_WIDTH / spread, 0.0)
        for label, spread in zip(names.model.labels, spreads, strict=True)
    ]
    sd = [
        (lookup.find(label, "scale_sd") or Prior("HalfNormal", (_SCALE_WIDTH,))).positive(label)
        for label in (names.strata.sds if names.strata else [])
    ]
    return {names.beta: beta, names.sd: sd}


def _predictor_scale(family: Family, offset: Floats) -> float:
    """The size of a large change in the predictor, once the offset has done its part."""
    if family.links != ("identity",) or not offset.any():
        return family.scale
    spread = float(np.std(family.values - offset, ddof=1))
    return spread if spread > 1e-10 * family.scale else family.scale


def _spans_constant(fixed: Floats) -> bool:
    """Whether these columns can stand in for an intercept, as a factor's levels do."""
    ones = np.ones(len(fixed))
    return bool(np.allclose(fixed @ np.linalg.lstsq(fixed, ones, rcond=None)[0], ones))
