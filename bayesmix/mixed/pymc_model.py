"""The model in PyMC, non-centred."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn

from bayesmix.arrays import Floats
from bayesmix.families.links import symbolic_mean
from bayesmix.mixed import serial
from bayesmix.mixed.coding import PointCoding
from bayesmix.mixed.predictors import Predictor
from bayesmix.mixed.structure import Parts
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.priors.blocks import Table, Values, own_values
from bayesmix.priors.defaults import WISHART
from bayesmix.priors.laws import Prior
from bayesmix.steps.protocol import Structure
from bayesmix.steps.structured import CompiledTransition
from bayesmix.terms.base import Term


def _random_variable(name: str, priors: Sequence[Prior], **layout: Any) -> Any:
    if priors[0].name == WISHART:
        return pm.HalfFlat(name, **layout)
    arguments = {key: np.array([p.keywords[key] for p in priors]) for key in priors[0].keywords}
    if not layout:
        arguments = {key: values[0] for key, values in arguments.items()}
    given = {key: values for key, values in arguments.items() if np.isfinite(values).all()}
    return getattr(pm, priors[0].name)(name, **given, **layout)


def _ordered_variable(name: str, prior: Prior, start: Sequence[float], dims: Sequence[str]) -> Any:
    arguments = {key: value for key, value in prior.keywords.items() if np.isfinite(value)}
    law = partial(getattr(pm, prior.name).dist, **arguments)

    def random(start: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
        return np.sort(prior.draw((*(size or ()), start.shape[-1]), rng))

    # An `initval` would do for the start, but PyMC computes no log-likelihood in such a model.
    return pm.CustomDist(
        name,
        np.array(start),
        random=random,
        logp=lambda value, _: pm.logp(law(), value).sum(axis=-1),
        support_point=lambda _, __, start: start,
        signature="(k)->(k)",
        dims=dims,
        default_transform=pm.distributions.transforms.ordered,
    )


def _free_vector(table: Table, variable: str) -> Any:
    name, priors, dims = table.free_name(variable), table.priors(variable), table.dims(variable)
    if (block := table.variables[variable][0]).ordered:
        return _ordered_variable(name, priors[0], block.start, dims)
    if len(pieces := table.pieces(variable)) == 1:
        return (
            _random_variable(name, priors, dims=dims)
            if dims
            else _random_variable(name, priors)[None]
        )
    parts = [
        _random_variable(x, [priors[j] for j in at], shape=len(at)) for x, at in pieces.items()
    ]
    order = np.argsort(np.concatenate(list(pieces.values())))
    return pm.Deterministic(name, pt.concatenate(parts)[order], dims=dims)


def _add_effects(term: Term, free: Values) -> Any:
    standard = pt.specify_shape(term.standard_variable(), (len(term.levels), len(term.terms)))
    effects = term.effects(pt, own_values(term, free), standard)
    pm.Deterministic(term.variable, term.report_effects(effects), dims=term.dims)
    return effects


def _linear(predictor: Predictor, free: Values, of_terms: Mapping[Term, Any]) -> Any:
    """The predictor of the fitted rows."""
    fixed = predictor.coefficients.symbolic(own_values(predictor.coefficients, free))
    total = pt.as_tensor(predictor.design.rows.offset) + fixed
    factors = {group: pt.exp(_linear(x, free, of_terms)) for group, x in predictor.scales.items()}
    for term in predictor.terms:
        effects, rows = of_terms[term], term.fitted
        columns = [j for j, x in enumerate(term.owners(predictor.title)) if x == predictor.title]
        if term.dense:
            own = pt.dot(rows.values, effects[:, 0])
        elif rows.codes.ndim > 1:
            own = (effects[:, 0][rows.codes] * rows.values).sum(axis=1)
        else:
            own = sum(effects[:, j][rows.codes] * rows.values[:, j] for j in columns)
        total += own * factors.get(term.group, 1.0)
    for piece in predictor.monotonic:
        total += piece.by_level(pt, piece.report(pt, own_values(piece, free)))[piece.codes]
    return total


def build_pymc_model(parts: Parts) -> pm.Model:
    """Its variables have the names and dimensions of a fit's posterior."""
    table, family = parts.table, parts.family
    with pm.Model(coords={**parts.coords(), "row": np.arange(len(family.values))}) as model:
        vectors = {variable: _free_vector(table, variable) for variable in table.variables}
        free = {
            b: pt.specify_shape(x, len(b.labels))
            for b, x in table.split(vectors, pt.zeros(0)).items()
        }
        for component in table.components:
            component.add_potentials(own_values(component, free))
        for name, values in table.report(pt, free).items():
            if table.free_name(name) != name:
                pm.Deterministic(name, values, dims=table.dims(name))
        own = {"threshold": vectors["threshold"]} if family.thresholds else {}
        effects = {term: _add_effects(term, free) for term in parts.terms}
        for each in family.parameters:
            if each.by_row:
                own[each.name] = symbolic_mean(
                    each.link, _linear(parts.others[each.name], free, effects)
                )
            else:
                own[each.name] = vectors[each.name] if each.labels else vectors[each.name][0]
        mean = _linear(parts.mean, free, effects)
        if residuals := parts.residuals:
            serial.observe(residuals, family, RESPONSE, mean, own, free[residuals.blocks[0]])
        else:
            family.observe(RESPONSE, mean, own)
    value_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
    model.bayesmix_structure = Structure(
        frozenset(variable.name for variable in (*model.basic_RVs, *model.potentials)),
        partial(_transition, parts, value_names, model),
    )
    return model


def _transition(parts: Parts, value_names: dict[str, str], model: pm.Model) -> CompiledTransition:
    overrides = dict.fromkeys(model.free_RVs, "support_point")
    default = make_initial_point_fn(model=model, overrides=overrides)(0)
    return CompiledTransition(PointCoding(parts, value_names), default)
