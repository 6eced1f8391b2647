"""How large a change in each parameter is, and whether the curve depends on a column's origin."""

import itertools
from typing import NamedTuple

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.data.design.centring import origin_caution
from bayesmix.data.formula.syntax import source
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.families.stated import Stated
from bayesmix.nlmm.structure import Structure

# Zero is far from values whose mean is more SDs away than this.
_FAR = 6.0
_REMOTE = 100.0
# A parameter whose slope is this well explained by the others' has no size of its own.
_COLLINEAR = 1e-10


class Units(NamedTuple):
    """For each parameter, a large change on its transformed scale."""

    search: Floats
    """For SAEM's first steps, and its scattered starts."""
    prior: Floats


def parameter_units(structure: Structure, slopes: Floats, conventions: int) -> Units:
    """`slopes` holds the curve at the starting values, and then its gradient, by row."""
    curve, gradient, family = slopes[0], slopes[1:], structure.family
    search, prior = np.ones((2, len(gradient)))
    sizes, scale = _size(gradient), family.scale
    if isinstance(family, Gaussian) or family.kind == "count":
        # A poor start must not make its own prior narrow.
        scale = max(scale, float(_size(family.columns[0] - curve)))
    moving = (sizes > 1e-100) & (structure.bases == np.arange(len(sizes)))
    directions = gradient / np.where(moving, sizes, np.inf)[:, None]
    for j, name in enumerate(structure.names):
        if (parameter := structure.declared.get(name)) is None or parameter.transform != "identity":
            continue
        # A flat start says nothing of the parameter's size.
        start, most = abs(parameter.start), 1e3 * abs(parameter.start) or 1e99
        by_data = family.scale / sizes[j] if moving[j] else 1.0
        search[j] = prior[j] = max(start, min(by_data, most))
        if conventions == 1 or isinstance(family, Stated):
            continue
        # The start's own size depends on origins: a midpoint may be the year 2010. The change
        # that the other parameters cannot undo does not.
        others = np.delete(directions, j, axis=0).T
        share = _size(directions[j] - others @ np.linalg.lstsq(others, directions[j])[0])
        if share > _COLLINEAR:
            prior[j] = min(scale / sizes[j], most) / share
            search[j] = min(search[j], prior[j])
        elif not moving[j]:
            search[j] = prior[j] = start or 1.0
    return Units(search[structure.bases], prior[structure.bases])


def _size(values: Floats) -> Floats:
    return np.asarray(np.sqrt(np.square(values).mean(axis=-1)))


def origin_cautions(structure: Structure, gradient: Floats) -> list[str]:
    """For what belongs to the zero of a column, where that lies far from the data."""
    return [*_far_intercepts(structure, gradient), *_remote_labels(structure)]


def _remote_labels(structure: Structure) -> list[str]:
    """A transformed parameter is reported at covariates of zero, where it may round to a bound."""
    covariates, cautions = structure.covariates, []
    for k in np.flatnonzero(~covariates.is_intercept):
        name, intercept = covariates.parameter[k], covariates.intercept[k]
        remote = (
            abs(covariates.uncentring[intercept, k]) > _REMOTE * covariates.by_subject[:, k].std()
        )
        if remote and structure.transforms[intercept] != "identity":
            column = covariates.labels[k].removeprefix(f"{name}:")
            what = f"the reported {name}, which may even round to 0 or overflow,"
            cautions += origin_caution([column], what)
    return cautions


def _far_intercepts(structure: Structure, gradient: Floats) -> list[str]:
    """The gradients of a column's slope and intercept have a ratio that is linear in it."""
    far = []
    for intercept, slope in itertools.permutations(gradient, 2):
        rows = np.abs(intercept) > 1e-9 * np.abs(intercept).max()
        ratio = slope[rows] / intercept[rows]
        if len(ratio) < 3 or not abs(ratio.mean()) > _FAR * ratio.std() > 1e-12 * abs(ratio.mean()):
            continue
        for node, column in zip(
            structure.expression.inputs, structure.inputs[:, rows], strict=False
        ):
            if abs(column.mean()) > _FAR * column.std() > 0 and (
                abs(np.corrcoef(ratio, column)[0, 1]) > 1 - 1e-9
            ):
                far.append(source(node))
    what = "the meaning of the curve's parameters, of their SDs and of their priors"
    return origin_caution([*dict.fromkeys(far)], what)
