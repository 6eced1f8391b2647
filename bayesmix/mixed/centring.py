"""Default priors are on centred coefficients and effects, so that no origin matters to them.

The samplers work with those. These functions translate to and from what users read.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.centring import centre_columns, origin_caution
from bayesmix.data.design import Design
from bayesmix.mixed.naming import Names, TermNames
from bayesmix.mixed.stated import CLASSES, Stated


@dataclass(frozen=True, eq=False)
class Bases:
    """Matrices from the reported values to those that the priors are on."""

    fixed: Floats
    """With the intercept, also where thresholds stand for it."""
    terms: Sequence[Floats]
    submodels: Mapping[str, Floats]
    """By the variable of the coefficients."""
    cautions: Sequence[str] = ()

    def inverse(self) -> "Bases":
        submodels = {name: invert(basis) for name, basis in self.submodels.items()}
        return Bases(invert(self.fixed), [invert(basis) for basis in self.terms], submodels)

    def changes(self, variable: str) -> bool:
        """Whether this variable's prior is on other values than the reported ones."""
        if variable == "threshold":
            return bool(self.fixed[0, 1:].any())
        matrices = {"beta": [self.fixed], "sd": self.terms}
        matrices |= {name: [basis] for name, basis in self.submodels.items()}
        return any(map(moves, matrices.get(variable, ())))


def moves(basis: Floats) -> bool:
    return not np.array_equal(basis, np.eye(len(basis)))


def invert(basis: Floats) -> Floats:
    """By the finite series of a triangular matrix in any order, so that zeros stay zeros."""
    inverse = power = np.eye(len(basis))
    while (power := power @ (np.eye(len(basis)) - basis)).any():
        inverse = inverse + power
    return inverse


def choose_bases(
    design: Design, names: Names, lookup: Stated, intercept: bool, others: bool
) -> Bases:
    """Centre the `intercept`, and the `others`, except where a prior was stated."""
    fixed = centre_columns(design, design.rows.fixed)
    cautions = origin_caution(fixed.tied, "the model, which lacks a lower term,")
    basis = fixed.basis if others else np.eye(len(fixed.basis))
    labels = names.parameters.get("beta", [])
    slopes = labels[len(labels) + design.has_intercept - len(basis) :]
    stated = [lookup.has(f"`{x}`" if x in CLASSES else x, "beta") for x in slopes]
    if design.has_intercept:
        basis[0] = fixed.basis[0]
        keys = ["threshold"] * ("threshold" in names.parameters)
        stated.insert(0, not intercept or lookup.has("Intercept", *keys))
    terms = []
    for number, (term, rows) in enumerate(zip(names.terms, design.rows.groups, strict=True)):
        terms.append(np.eye(len(term.sds)))
        if term.term.group in design.loadings:
            continue
        own = centre_columns(design, rows.values, number)
        at_zero = [
            x for x, row in zip(term.sds, own.basis, strict=True) if np.count_nonzero(row) > 1
        ]
        if others and term.pairs and not _has_stated(lookup, term, at_zero):
            terms[-1] = own.basis
        tied = own.tied if moves(terms[-1]) else own.far
        what = "the prior" if term.pairs and not own.tied else "the model"
        cautions += origin_caution(tied, f"{what} of the effects of {term.term.group}")
    submodels = {}
    for each in names.submodels:
        own = centre_columns(each.model.design, each.model.design.rows.fixed)
        cautions += origin_caution(own.tied, f"the model of {each.model.title}")
        held = [not others or lookup.has(label, "scale_beta") for label in each.model.labels]
        submodels[each.beta] = _except(own.basis[1:, 1:], held)
    return Bases(_except(basis, stated), terms, submodels, list(dict.fromkeys(cautions)))


def _has_stated(lookup: Stated, term: TermNames, at_zero: Sequence[str]) -> bool:
    """A slope's SD is the same from any origin, but a prior on it may be part of a joint one."""
    joint = any(prior and prior.name == "InverseWishart" for prior in map(lookup.peek, term.sds))
    return joint or lookup.has(*at_zero, "sd", *term.correlations, "cor")


def _except(basis: Floats, stated: Sequence[bool]) -> Floats:
    return np.where(np.array(stated, bool)[:, None], np.eye(len(basis)), basis)


def centred_columns(design: Design) -> Floats:
    """The fixed columns with every covariate centred, in which to judge sizes and collinearity."""
    fixed = design.rows.fixed
    return fixed @ invert(centre_columns(design, fixed).basis)


def centred_design(design: Design, fixed: Floats, terms: Sequence[Floats]) -> Design:
    """The fitted rows in the centred columns. It must not be used to code new rows."""

    def centred(values: Floats, basis: Floats) -> Floats:
        return values @ invert(basis) if moves(basis) else values

    groups = list(design.rows.groups)
    for number, basis in enumerate(terms):
        groups[number] = replace(groups[number], values=centred(groups[number].values, basis))
    rows = replace(design.rows, fixed=centred(design.rows.fixed, fixed), groups=tuple(groups))
    return replace(design, rows=rows)


def covariance_root(term: TermNames, sd: Floats, cor: Floats) -> Floats:
    """A square root of a term's covariance. Unlike Cholesky's, it exists at a correlation of 1."""
    matrix = np.zeros((*sd.shape, sd.shape[-1])) + np.eye(sd.shape[-1])
    for column, (i, j) in enumerate(term.pairs):
        matrix[..., i, j] = matrix[..., j, i] = cor[..., column]
    variances, axes = np.linalg.eigh(matrix)
    return np.asarray(sd[..., None] * axes * np.sqrt(np.maximum(variances, 0))[..., None, :])


def change_basis(
    names: Names, bases: Bases, named: Mapping[str, Floats], effects: Sequence[np.ndarray]
) -> tuple[dict[str, Floats], list[np.ndarray]]:
    """Apply the matrices to draws of the variables, and to the terms' effects if there are any."""
    new = {name: np.array(values) for name, values in named.items()}
    new |= {name: new[name] @ basis.T for name, basis in bases.submodels.items() if name in new}
    if "threshold" in names.parameters:
        new["threshold"] -= (new["beta"] @ bases.fixed[0, 1:])[..., None]
    first = int("threshold" in names.parameters)
    new["beta"] = new["beta"] @ bases.fixed[first:, first:].T
    effects, n_sds, n_pairs = list(effects), 0, 0
    for number, (term, basis) in enumerate(zip(names.terms, bases.terms, strict=True)):
        sd = new["sd"][..., n_sds : (n_sds := n_sds + len(term.sds))]
        cor = new["cor"][..., n_pairs : (n_pairs := n_pairs + len(term.pairs))]
        if moves(basis):
            root = basis @ covariance_root(term, sd, cor)
            sd[:] = np.linalg.norm(root, axis=-1)
            root /= np.maximum(sd, 1e-300)[..., None]
            cor[:] = np.clip(root @ root.swapaxes(-1, -2), -1, 1)[(..., *np.transpose(term.pairs))]
            if effects:
                # In double precision, since an intercept far from the data nearly cancels.
                effects[number] = effects[number] @ basis.T
    return new, effects
