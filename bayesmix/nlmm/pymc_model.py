"""The model in PyMC, non-centred."""

import math
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import TO_LINE, TO_NATURAL, Tensor
from bayesmix.nlmm.family import WHICH
from bayesmix.nlmm.free_variables import STANDARD, FreeVariables
from bayesmix.nlmm.priors import Priors, partial_correlations
from bayesmix.nlmm.structure import CENTRED, Structure
from bayesmix.nlmm.transition import CurveTransition
from bayesmix.posterior.prediction import RESPONSE
from bayesmix.priors.blocks import DIMENSIONS
from bayesmix.steps.general import ManyModes


def _free_value(priors: Priors, j: int, name: str) -> Tensor:
    """Add one prior's variable, cut to its parameter's range, and put it on the real line."""
    law, (lower, upper) = priors.laws[j], priors.bounds(j)
    arguments = {key: value for key, value in law.keywords.items() if math.isfinite(value)}
    if (lower, upper) == law.support:
        variable = getattr(pm, law.name)(name, **arguments)
    else:
        variable = pm.Uniform(name, lower, upper) if upper < math.inf else pm.HalfFlat(name)
        pm.Potential(f"{name}__prior", pm.logp(getattr(pm, law.name).dist(**arguments), variable))
    return TO_LINE[priors.transforms[j]](variable)


def _root(structure: Structure, free: list[Tensor]) -> list[list[Tensor]]:
    """The symbolic twin of `priors.from_free`, row by row."""
    n, d = len(structure.owner), structure.n_varying
    sds = [pt.exp(free[n + number]) for number in structure.sd_of]
    root = [[sds[j] if j == k else pt.zeros(()) for k in range(d)] for j in range(d)]
    for at, (j, k) in enumerate(partial_correlations(structure), n + len(structure.distinct)):
        root[j][k] = root[j][j] * pt.tanh(free[at] / 2)
        root[j][j] = root[j][j] / pt.cosh(free[at] / 2)
    return root


def _add_reported(structure: Structure, coefficients: Tensor, root: Tensor) -> None:
    centred = pm.Deterministic(CENTRED, coefficients, dims="centred")
    uncentred = pt.dot(structure.covariates.uncentring, centred)
    natural = [TO_NATURAL[name](uncentred[k]) for k, name in enumerate(structure.transforms)]
    n_beta, sd = len(structure.parameters["beta"]), pt.sqrt(pt.sqr(root).sum(axis=1))
    vectors = {"beta": pt.stack(natural[:n_beta]), "sd": sd[structure.distinct]}
    if "cor" in structure.parameters:
        vectors["cor"] = (root @ root.T / pt.outer(sd, sd))[structure.pairs]
    for name, vector in vectors.items():
        pm.Deterministic(name, vector, dims=DIMENSIONS[name])


def build_pymc_model(structure: Structure, priors: Priors) -> pm.Model:
    """Its deterministic variables have the names and dimensions of a fit's posterior."""
    if structure.system is not None:
        raise InputError(
            "PyMC cannot express this model: its system and doses are solved by bayesmix's own "
            'kernel. So there is no model.pymc, from_draws or sampler="nuts". Use fit() or '
            "estimate(); fit.to_arviz() gives the draws to ArviZ."
        )
    family, design, codes = structure.family, structure.covariates.by_subject, structure.codes
    variables = FreeVariables(structure, priors)
    positions = {"row": np.arange(len(codes)), "centred": np.arange(len(structure.owner))}
    with pm.Model(coords={**structure.coords(), **positions}) as model:
        on_line = [_free_value(priors, j, name) for j, name in enumerate(variables.names)]
        free = [
            pt.add(*(row[j] * on_line[j] for j in np.flatnonzero(row)))
            for row in np.linalg.inv(priors.arguments)
        ]
        root = pt.stack([pt.stack(row) for row in _root(structure, free)])
        _add_reported(structure, pt.stack(free[: len(structure.owner)]), root)
        term = structure.term
        effects = pm.Deterministic(
            term.variable, pm.Normal(STANDARD, dims=term.dims) @ root.T, dims=term.dims
        )
        values = []
        for j in range(len(structure.names)):
            parts = [free[k] * design[:, k] for k in np.flatnonzero(structure.owner == j)]
            values.append(pt.add(*parts, *([effects[:, j]] if j < structure.n_varying else [])))
        inputs = [pt.constant(column) for column in structure.inputs]
        own = structure.named([value[codes] for value in values], inputs, symbolic=True)
        curve = structure.graph(own, inputs)
        needed = [name for name in (*family.added, *family.errors, WHICH) if name in own]

        def log_density(response: Tensor, curve: Tensor, *others: Tensor) -> Tensor:
            data = [response, *map(pt.constant, family.columns[1:])]
            return family.log_density(curve, dict(zip(needed, others, strict=True)), data)

        def simulate(curve: Floats, *others: Floats, rng: np.random.Generator, size: Any) -> Floats:
            named = dict(zip(needed, others, strict=True))
            return family.replicate(curve, named, np.array(family.columns), rng)

        pm.CustomDist(
            RESPONSE,
            curve,
            *(own[name] for name in needed),
            logp=log_density,
            random=simulate,
            observed=family.columns[0],
            dims="row",
        )
    return model


def with_kernel(model: pm.Model, variables: FreeVariables, units: Floats) -> pm.Model:
    """Tell `LaplaceProposal` how to run the compiled kernel on the model as built."""
    model.bayesmix_structure = ManyModes(
        frozenset(variable.name for variable in (*model.basic_RVs, *model.potentials)),
        partial(_transition, model, variables, units),
    )
    return model


def _transition(model: pm.Model, variables: FreeVariables, units: Floats) -> CurveTransition:
    scalars = [model[name] for name in variables.names]
    # Without any start that the user has set on the model since.
    overrides = dict.fromkeys([*scalars, model[STANDARD]], "support_point")
    unset = make_initial_point_fn(model=model, overrides=overrides, return_transformed=True)(0)
    value_names = [model.rvs_to_values[scalar].name for scalar in scalars]
    return CurveTransition(variables, units, value_names, unset)
