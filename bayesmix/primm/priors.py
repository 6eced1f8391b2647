"""PRIMM's priors: named sets, any part of which can be overridden."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from bayesmix.data.design.building import Design
from bayesmix.data.design.identification import examine_columns
from bayesmix.data.design.neighbours import Neighbours
from bayesmix.errors import InputError
from bayesmix.families.base import Coding
from bayesmix.mixed.coefficients import Coefficients
from bayesmix.mixed.predictors import Predictor, anchored_predictor, make_terms
from bayesmix.mixed.structure import Parts
from bayesmix.primm.family import TAU, GammaPoisson
from bayesmix.priors.defaults import WISHART, Defaults, half_normal
from bayesmix.priors.laws import Prior
from bayesmix.terms.base import Setting
from bayesmix.terms.levels import Stems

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


def _wishart(published: bool, unit: float, together: int) -> Prior:
    return Prior(WISHART, (together + 1.0, 1.0 if published else float(f"{unit**2:.3g}")))


def _always(prior: Prior, unit: float, together: int) -> Prior:
    return prior


def make_parts(
    design: Design,
    strata: Design,
    preset: str,
    stated: Mapping[str, str],
    centre: bool,
    maps: Mapping[str, Neighbours],
) -> Parts:
    """The counts, and the predictors of their means and of their dispersions."""
    assert design.response is not None
    family, published = GammaPoisson(design.response, "log", Coding()), preset == "published"
    exposure = np.exp(design.rows.offset)
    log_rate = math.log(max(family.values.sum(), 0.5) / exposure.sum())
    reach = _WIDTH if design.has_intercept else math.hypot(_WIDTH, 2 * log_rate)
    sd = partial(half_normal, 1.0) if preset == "pooled" else partial(_wishart, published)
    defaults = Defaults(Prior("Normal", (log_rate, _WIDTH)), reach, sd, centre_others=centre)
    if published:
        defaults = Defaults(
            Prior("Flat"), math.inf, sd, centre_intercept=False, centre_others=False
        )
    setting = Setting(design, defaults, Stems(), maps=maps)
    mean = Predictor("mean", Coefficients(setting, [TAU]), make_terms(setting))

    # The uniform shrinkage prior. Its median, z0, is the crude rate in the source, and by
    # default the count that the least exposed unit would have at that rate.
    log_median = log_rate + (0.0 if published else math.log(exposure.min()))
    tau = replace(family.parameters[0], prior=Prior("Logistic", (log_median, 1.0)))
    between = partial(_always, _BETWEEN_STRATA[preset])
    of_tau = Defaults(tau.prior, 1.0, between, 0.3, ("tau_beta", "tau_sd"))
    others = {TAU: anchored_predictor(TAU, strata, tau, of_tau, setting)}
    return Parts.assemble(family, mean, others, stated)
