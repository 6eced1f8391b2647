"""PRIMM's priors: named sets, any part of which can be overridden."""

import math
from collections.abc import Mapping

import numpy as np

from bayesmix.data.design import Design
from bayesmix.data.identification import examine_columns
from bayesmix.data.priors import Prior
from bayesmix.errors import InputError
from bayesmix.mixed.centring import centred_columns, centred_design, choose_bases
from bayesmix.mixed.family import Family
from bayesmix.mixed.naming import Names
from bayesmix.mixed.priors import WISHART, Priors, concentration_of, default_prior, effect_units
from bayesmix.mixed.stated import CLASSES, Stated
from bayesmix.mixed.structure import Parts
from bayesmix.primm.family import TAU

# The published prior hardly pools the dispersions, and its intervals cover a little too seldom.
_BETWEEN_STRATA = {
    "default": Prior(WISHART, (3.0, 10.0)),
    "published": Prior(WISHART, (3.0, 30.0)),
    "pooled": Prior("HalfNormal", (1.0,)),
}
PRESETS = tuple(_BETWEEN_STRATA)
_WIDTH = 10.0


def read_priors(priors: object) -> tuple[str, dict[str, str]]:
    """Split a set's name, or a dict that may hold one under "preset", from the overrides."""
    if isinstance(priors, str):
        priors = {"preset": priors}
    if not isinstance(priors := {} if priors is None else priors, Mapping):
        raise InputError('priors must be a name, or a dict such as {"sd": "HalfNormal(1)"}.')
    stated = {str(key): text for key, text in priors.items()}
    if (preset := stated.pop("preset", "default")) not in PRESETS:
        raise InputError(f"There are no priors named {preset!r}. Choose from {', '.join(PRESETS)}.")
    return preset, stated


def undecided_labels(parts: Parts, flat: np.ndarray) -> list[str]:
    """Flat priors leave a posterior if the units with events identify those coefficients."""
    labels = np.array(parts.design.fixed_labels)[flat]
    with_events = parts.design.rows.fixed[parts.family.values > 0][:, flat]
    undecided = labels[examine_columns(with_events).aliased] if len(with_events) else labels
    return list(map(str, undecided))


def choose_priors(
    preset: str,
    stated: Mapping[str, str],
    design: Design,
    family: Family,
    names: Names,
    conventions: int,
) -> Priors:
    lookup, published = Stated(stated, names.parameters), preset == "published"
    bases = choose_bases(design, names, lookup, not published, conventions > 1 and not published)
    columns = examine_columns(
        centred_columns(design) if conventions > 1 else design.rows.fixed,
        any_origin=conventions > 1,
    )
    exposure = np.exp(design.rows.offset)
    log_rate = math.log(max(family.values.sum(), 0.5) / exposure.sum())
    labels, beta = names.parameters.get("beta", []), []
    reach = _WIDTH if design.has_intercept else math.hypot(_WIDTH, 2 * log_rate)
    for j, (label, spread) in enumerate(zip(labels, columns.spread, strict=True)):
        if j == 0 and design.has_intercept:
            prior = lookup.find("Intercept")
            default = Prior("Normal", (log_rate, _WIDTH))
        else:
            prior = lookup.find(f"`{label}`" if label in CLASSES else label, "beta")
            default = default_prior("Normal", reach / spread, 0.0)
        beta.append(prior or (Prior("Flat") if published else default))

    sd = []
    for term, rows in zip(
        names.terms, centred_design(design, bases.fixed, bases.terms).rows.groups, strict=True
    ):
        degrees = len(term.sds) + 1.0 if term.pairs else 2.0
        for label, unit in zip(term.sds, effect_units(rows), strict=True):
            default = Prior(WISHART, (degrees, 1.0 if published else float(f"{unit**2:.3g}")))
            if preset == "pooled":
                default = default_prior("HalfNormal", unit)
            sd.append((lookup.find(label, "sd") or default).positive(label))

    # The uniform shrinkage prior. Its median, z0, is the crude rate in the source, and by
    # default the count that the least exposed unit would have at that rate.
    log_median = log_rate + (0.0 if published else math.log(exposure.min()))
    own = {TAU: lookup.find(TAU) or Prior("Logistic", (log_median, 1.0))}
    (of_tau,) = names.submodels
    between = _BETWEEN_STRATA[preset]
    spreads = [
        (lookup.find(label, "tau_sd") or between).positive(label)
        for label in names.parameters.get(of_tau.sd, [])
    ]
    concentration = [concentration_of(lookup, term) for term in names.terms]
    lookup.check_all_used(family.name)
    priors = Priors(
        beta, None, bases, sd, concentration, own, {of_tau.beta: [], of_tau.sd: spreads}
    )
    priors.joint(names.terms)
    return priors
