"""The model in PyMC, non-centred."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.priors import Prior
from bayesmix.mixed.centring import invert, moves
from bayesmix.mixed.coding import SHARES, PointCoding, free_name, pieces, standard_name
from bayesmix.mixed.naming import DIMENSIONS, SubmodelNames, TermNames
from bayesmix.mixed.priors import WISHART
from bayesmix.mixed.structure import Parts
from bayesmix.results.prediction import RESPONSE
from bayesmix.steps.protocol import Structure
from bayesmix.steps.structured import CompiledTransition


def _random_variable(name: str, priors: Sequence[Prior], **layout: Any) -> Any:
    if priors[0].name == WISHART:
        return pm.HalfFlat(name, **layout)
    arguments = {key: np.array([p.keywords[key] for p in priors]) for key in priors[0].keywords}
    if not layout:
        arguments = {key: values[0] for key, values in arguments.items()}
    given = {key: values for key, values in arguments.items() if np.isfinite(values).all()}
    return getattr(pm, priors[0].name)(name, **given, **layout)


def _vector(name: str, priors: Sequence[Prior], dimension: str) -> Any:
    own = pieces(name, priors)
    if not own:
        return pt.zeros(0)
    if len(own) == 1:
        return _random_variable(name, priors, dims=dimension)
    parts = [
        _random_variable(piece, [priors[j] for j in where], shape=len(where))
        for piece, where in own.items()
    ]
    order = np.argsort(np.concatenate(list(own.values())))
    return pm.Deterministic(name, pt.concatenate(parts)[order], dims=dimension)


def _coefficients(parts: Parts, name: str, priors: Sequence[Prior], basis: Floats) -> Any:
    """Return the centred coefficients, and record the reported ones if they are others."""
    dimension = parts.names.dimensions[name]
    centred = _vector(free_name(parts, name), priors, dimension)
    if moves(basis):
        pm.Deterministic(name, pt.dot(invert(basis), centred), dims=dimension)
    return centred


def _thresholds(parts: Parts, prior: Prior, beta: Any) -> Any:
    name, dimension = free_name(parts, "threshold"), DIMENSIONS["threshold"]
    start = parts.family.rough_thresholds()
    arguments = {key: value for key, value in prior.keywords.items() if np.isfinite(value)}
    law = partial(getattr(pm, prior.name).dist, **arguments)

    def random(start: Floats, rng: np.random.Generator, size: Any = None) -> Floats:
        return np.sort(prior.draw((*(size or ()), start.shape[-1]), rng))

    # An `initval` would do for the start, but PyMC computes no log-likelihood in such a model.
    free = pm.CustomDist(
        name,
        np.array(start),
        random=random,
        logp=lambda value, _: pm.logp(law(), value).sum(axis=-1),
        support_point=lambda _, __, start: start,
        signature="(k)->(k)",
        dims=dimension,
        default_transform=pm.distributions.transforms.ordered,
    )
    if name != "threshold":
        shift = (beta * invert(parts.priors.bases.fixed)[0, 1:]).sum()
        pm.Deterministic("threshold", free - shift, dims=dimension)
    return free


def _correlation_root(size: int, shares: Any) -> Any:
    """The symbolic twin of `Parts.correlation_roots`, for one term."""
    rows, done = [], 0
    for i in range(size):
        row, left = [], pt.ones(())
        for _ in range(i):
            row.append(left * (2 * shares[done] - 1))
            left = left * 2 * pt.sqrt(shares[done] * (1 - shares[done]))
            done += 1
        rows.append(pt.stack([*row, left, *[pt.zeros(())] * (size - i - 1)]))
    return pt.stack(rows)


def _add_wishart(term: TermNames, priors: Sequence[Prior], sd: Any, root: Any) -> None:
    """Turn flat priors on SDs, and LKJ(1) on any correlations, into an inverse Wishart."""
    own = [j for j, prior in enumerate(priors) if prior.name == WISHART]
    if not own:
        return
    degrees, scale = np.array([priors[j].arguments for j in own]).T
    inflation, total = 1.0, -((degrees + 1) * pt.log(sd[own])).sum()
    if root is not None:
        inflation = pt.square(pt.linalg.inv(root)).sum(axis=0)
        total -= (degrees[0] + len(own) + 1) * pt.log(pt.diagonal(root)).sum()
    pm.Potential(f"wishart_{term.stem}", total - 0.5 * (scale * inflation / sd[own] ** 2).sum())


def _standard_effects(term: TermNames, precision: sparse.csr_array | None) -> Any:
    if precision is None:
        return pm.Normal(standard_name(term), dims=term.dims)
    effects, entries = pm.Flat(standard_name(term), dims=term.dims), sparse.coo_array(precision)
    products = entries.data[:, None] * effects[entries.row] * effects[entries.col]
    pm.Potential(f"related_{term.stem}", -0.5 * products.sum())
    return effects


def _log_factor(parts: Parts, names: SubmodelNames) -> Any:
    """Add a submodel's variables, and return its value in each row."""
    priors, model = parts.priors.of_submodels, names.model
    beta = _coefficients(
        parts, names.beta, priors[names.beta], parts.priors.bases.submodels[names.beta]
    )
    total = pt.dot(model.columns, beta) if model.labels else 0.0
    if term := names.strata:
        sd = _random_variable(names.sd, priors[names.sd])
        _add_wishart(term, priors[names.sd], sd[None], None)
        effects = pm.Deterministic(
            term.variable, sd * _standard_effects(term, None), dims=term.dims
        )
        total += effects[:, 0][model.design.rows.groups[0].codes]
    return total


def _group_part(parts: Parts) -> Any:
    """Add the effects and their covariance, and return their part of the predictor."""
    terms, total, sds, correlations = parts.names.terms, 0.0, [], []
    sd = _vector(free_name(parts, "sd"), parts.priors.sd, DIMENSIONS["sd"])
    shapes = parts.priors.partial_correlation_shapes(terms)
    shares = pm.Beta(SHARES, shapes, shapes, shape=len(shapes)) if len(shapes) else None
    factors = {
        group: pt.exp(_log_factor(parts, names)) for group, names in parts.scale_models.items()
    }
    for term, basis, rows, own_sd, own_shares in zip(
        terms,
        parts.priors.bases.terms,
        parts.design.rows.groups,
        parts.split_by_term(np.arange(len(parts.priors.sd))),
        parts.split_by_term(np.arange(len(shapes)), correlations=True),
        strict=True,
    ):
        effects, root = _standard_effects(term, parts.precisions.get(term.term.group)), None
        if shares is not None and term.pairs:
            root = _correlation_root(len(own_sd), shares[own_shares])
            effects = effects @ root.T
        _add_wishart(term, [parts.priors.sd[j] for j in own_sd], sd[own_sd], root)
        effects, shown_sd = effects * sd[own_sd], sd[own_sd]
        shown = effects
        if moves(basis):
            root, shown = pt.dot(invert(basis), shown_sd[:, None] * root), effects @ invert(basis).T
            shown_sd = pt.sqrt(pt.square(root).sum(axis=1))
            root = root / shown_sd[:, None]
        pm.Deterministic(term.variable, shown, dims=term.dims)
        sds.append(shown_sd)
        correlations += [(root[i] * root[j]).sum() for i, j in term.pairs if root is not None]
        if rows.codes.ndim > 1:
            own = (effects[:, 0][rows.codes] * rows.values).sum(axis=1)
        else:
            own = sum(effects[:, j][rows.codes] * values for j, values in enumerate(rows.values.T))
        total += own * factors.get(term.term.group, 1.0)
    if parts.priors.bases.changes("sd"):
        pm.Deterministic("sd", pt.concatenate(sds), dims=DIMENSIONS["sd"])
    if correlations:
        pm.Deterministic("cor", pt.stack(correlations), dims=DIMENSIONS["cor"])
    return total


def build_pymc_model(reported: Parts) -> pm.Model:
    """Its variables have the names and dimensions of a fit's posterior."""
    parts = reported.centred
    rows, first = parts.design.rows, int(bool(parts.family.thresholds))
    with pm.Model(coords={**parts.names.coords(), "row": np.arange(len(rows.offset))}) as model:
        beta = _coefficients(
            parts, "beta", parts.priors.beta, parts.priors.bases.fixed[first:, first:]
        )
        predictor = pt.as_tensor(rows.offset) + _group_part(parts)
        if parts.priors.beta:
            predictor += pt.dot(parts.shown_columns(rows.fixed), beta)
        own = {name: _random_variable(name, [prior]) for name, prior in parts.priors.own.items()}
        if parts.priors.threshold is not None:
            own["threshold"] = _thresholds(parts, parts.priors.threshold, beta)
        if names := parts.dispersion_model:
            target, change = names.model.target, _log_factor(parts, names)
            logarithmic = parts.family.is_logarithmic(target)
            own[target] = own[target] + change if logarithmic else own[target] * pt.exp(change)
        parts.family.observe(RESPONSE, predictor, own)
    value_names = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
    shapes = {
        rv.name: tuple(len(model.coords[dim]) for dim in dims) if dims else (-1,) * rv.ndim
        for rv in model.free_RVs
        for dims in [model.named_vars_to_dims.get(rv.name)]
    }
    model.bayesmix_structure = Structure(
        frozenset(variable.name for variable in (*model.basic_RVs, *model.potentials)),
        partial(_transition, reported, value_names, shapes, model),
    )
    return model


def _transition(
    parts: Parts, value_names: dict[str, str], shapes: dict[str, tuple[int, ...]], model: pm.Model
) -> CompiledTransition:
    overrides = dict.fromkeys(model.free_RVs, "support_point")
    default = make_initial_point_fn(model=model, overrides=overrides)(0)
    return CompiledTransition(PointCoding(parts, value_names, shapes), default)
