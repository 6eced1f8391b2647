"""The model in PyMC, non-centred."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.mixed.naming import DIMENSIONS
from bayesmix.nlmm.curves import TO_LINE, TO_NATURAL, Tensor
from bayesmix.nlmm.parameters import TRANSFORMS
from bayesmix.nlmm.priors import Priors, partial_correlations
from bayesmix.nlmm.structure import CENTRED, Structure
from bayesmix.results.prediction import RESPONSE

_STANDARD = "standard_subject"


def _name(j: int) -> str:
    return f"free_{j}"


def _free_value(priors: Priors, j: int) -> Tensor:
    """Add one prior's variable, cut to its parameter's range, and put it on the real line."""
    law, (lower, upper) = priors.laws[j], priors.bounds(j)
    arguments = {key: value for key, value in law.keywords.items() if math.isfinite(value)}
    if (lower, upper) == law.support:
        variable = getattr(pm, law.name)(_name(j), **arguments)
    else:
        variable = pm.Uniform(_name(j), lower, upper) if upper < math.inf else pm.HalfFlat(_name(j))
        pm.Potential(f"prior_{j}", pm.logp(getattr(pm, law.name).dist(**arguments), variable))
    return TO_LINE[priors.transforms[j]](variable)


def pymc_point(priors: Priors, free: Floats, standard: Floats) -> dict[str, Any]:
    """The values of the random variables, on their own scales."""
    pairs = enumerate(zip(priors.transforms, priors.arguments @ free, strict=True))
    point = {_name(j): np.array(TRANSFORMS[name].to_natural(value)) for j, (name, value) in pairs}
    return point | {_STANDARD: standard}


def _root(structure: Structure, free: list[Tensor]) -> list[list[Tensor]]:
    """The symbolic twin of `priors.from_free`, row by row."""
    n, d = len(structure.owner), structure.n_varying
    root = [[pt.exp(free[n + j]) if j == k else pt.zeros(()) for k in range(d)] for j in range(d)]
    for at, (j, k) in enumerate(partial_correlations(structure), n + d):
        root[j][k] = root[j][j] * pt.tanh(free[at] / 2)
        root[j][j] = root[j][j] / pt.cosh(free[at] / 2)
    return root


def _add_reported(structure: Structure, coefficients: Tensor, root: Tensor) -> None:
    uncentred = pt.dot(structure.covariates.uncentring, pm.Deterministic(CENTRED, coefficients))
    natural = [TO_NATURAL[name](uncentred[k]) for k, name in enumerate(structure.transforms)]
    n_beta, sd = len(structure.parameters["beta"]), pt.sqrt(pt.sqr(root).sum(axis=1))
    vectors = {"beta": pt.stack(natural[:n_beta]), "sd": sd}
    if "cor" in structure.parameters:
        vectors["cor"] = (root @ root.T / pt.outer(sd, sd))[structure.pairs]
    for name, vector in vectors.items():
        pm.Deterministic(name, vector, dims=DIMENSIONS[name])
    for name, value in zip(structure.family.errors, natural[n_beta:], strict=True):
        pm.Deterministic(name, value)


def build_pymc_model(structure: Structure, priors: Priors) -> pm.Model:
    """Its deterministic variables have the names and dimensions of a fit's posterior."""
    family, design, codes = structure.family, structure.covariates.by_subject, structure.codes
    with pm.Model(coords={**structure.coords(), "row": np.arange(len(codes))}) as model:
        on_line = [_free_value(priors, j) for j in range(len(priors.laws))]
        free = [
            pt.add(*(row[j] * on_line[j] for j in np.flatnonzero(row)))
            for row in np.linalg.inv(priors.arguments)
        ]
        root = pt.stack([pt.stack(row) for row in _root(structure, free)])
        _add_reported(structure, pt.stack(free[: len(structure.owner)]), root)
        term = structure.term
        effects = pm.Deterministic(
            term.variable, pm.Normal(_STANDARD, dims=term.dims) @ root.T, dims=term.dims
        )
        values = []
        for j in range(len(structure.names)):
            value = pt.add(*(free[k] * design[:, k] for k in np.flatnonzero(structure.owner == j)))
            values.append(value + effects[:, j] if j < structure.n_varying else value)
        own = {
            name: value[codes] for name, value in structure.natural(values, symbolic=True).items()
        }
        inputs = [pt.constant(column) for column in structure.inputs]
        curve = structure.expression.graph(
            {n: own[n] for n in own if n not in family.errors}, inputs
        )
        needed = [*family.added, *family.errors]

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
