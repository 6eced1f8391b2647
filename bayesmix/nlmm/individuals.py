"""Each subject's most probable parameters, and the information of the model linearised there."""

import numpy as np
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.errors import InputError
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.louis import Local
from bayesmix.nlmm.newton import root_change
from bayesmix.nlmm.structure import Population, Structure

_MOST_STEPS = 100


def conditional_modes(structure: Structure, local: Local) -> Floats:
    """The group effects, by damped Newton steps from their conditional means."""
    root, d, n_parameters = local.population.root, structure.n_varying, len(structure.names)
    means, program = (
        structure.means(local.population.coefficients),
        structure.differentiated(range(d)),
    )

    def measure(standard: Floats) -> tuple[Floats, Floats]:
        values = means.copy()
        values[:, :d] += standard @ root.T
        outputs = structure.sum_by_subject(program, values[..., None])[..., 0]
        finite = np.isfinite(outputs).all(axis=1)
        height = np.where(finite, outputs[:, 0] - np.square(standard).sum(axis=1) / 2, -np.inf)
        return height, np.where(finite[:, None], outputs, 0.0)

    standard, fraction = local.stand_ins.conditional(means, root)[0], np.ones(len(means))
    height, outputs = measure(standard)
    for _ in range(_MOST_STEPS):
        slope = outputs[:, 1 : 1 + d] @ root - standard
        hessian = outputs[:, 1 + n_parameters :].reshape(-1, d, n_parameters)[..., :d]
        sizes, axes = np.linalg.eigh(np.eye(d) - root.T @ hessian @ root)
        along = np.einsum("ijk,ij->ik", axes, slope) / np.maximum(np.abs(sizes), 0.1)
        step = np.einsum("ijk,ik->ij", axes, along) * fraction[:, None]
        if (step * slope).sum(axis=1).max() < 1e-12:
            break
        new_height, new_outputs = measure(standard + step)
        better = new_height >= height
        standard[better] += step[better]
        height[better], outputs[better] = new_height[better], new_outputs[better]
        fraction = np.where(better, np.minimum(1.0, 2 * fraction), fraction / 4)
    return np.asarray(standard @ root.T)


def continuous_family(structure: Structure) -> Gaussian:
    """The family, if the model can be linearised."""
    if not isinstance(structure.family, Gaussian) or structure.family.censored:
        raise InputError(
            "The linearised information needs a continuous response with no value below a limit. "
            'Use information="louis".'
        )
    return structure.family


def linearised_information(structure: Structure, population: Population, effects: Floats) -> Floats:
    """In the coordinates of `louis.Local`. The block between means and variances is zero."""
    family, root, d = continuous_family(structure), population.root, structure.n_varying
    values = structure.means(population.coefficients)
    values[:, :d] += effects
    order, starts = np.argsort(structure.codes, kind="stable"), structure.subjects.starts
    location, sd = (
        structure.slopes(
            structure.row_function(lambda f, own, _, j=j: family.location_and_sd(f, own, pt)[j]),
            values,
        )[:, order]
        for j in (0, 1)
    )
    n_errors, n_entries = len(family.errors), structure.n_entries
    n_means = len(structure.owner) - n_errors
    changes = root_change(structure, root, np.eye(n_entries)) @ root.T
    changes += changes.swapaxes(1, 2)
    information = np.zeros((n_means + n_errors + n_entries,) * 2)
    for subject, design in enumerate(structure.covariates.by_subject):
        rows = slice(starts[subject], starts[subject + 1])
        slopes, sds = location[1 : 1 + d, rows].T, sd[0, rows]
        precision = np.linalg.inv(slopes @ root @ root.T @ slopes.T + np.diag(sds**2))
        means = (location[1 + structure.owner, rows].T * design)[:, :n_means]
        information[:n_means, :n_means] += means.T @ precision @ means
        of_errors = precision * (2 * sds * sd[-n_errors:, rows])[:, None]
        scaled = np.concatenate([of_errors, precision @ slopes @ changes @ slopes.T])
        information[n_means:, n_means:] += np.einsum("aij,bji->ab", scaled, scaled) / 2
    return information
