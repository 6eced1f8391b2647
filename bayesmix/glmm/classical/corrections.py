"""Two corrections for the bias of PQL."""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesmix.arrays import Floats, Integers
from bayesmix.families.base import Given
from bayesmix.glmm.classical.iterating import Iteration
from bayesmix.glmm.classical.linear import Solved, summarise
from bayesmix.glmm.classical.solution import Solution

_MOST_ROUNDS = 12


def logistic_bias(
    fixed: Floats, predictor: Floats, trials: Floats, groups: Integers
) -> tuple[float, Floats]:
    """Breslow and Lin's factor on the variance, and the coefficients' bias for a unit of it."""
    mean = special.expit(predictor)
    unit = mean * (1 - mean)
    weight = trials * unit
    third, fourth = weight * (1 - 2 * mean), weight * (1 - 6 * unit)
    bias = np.linalg.solve((fixed * weight) @ fixed.T, fixed @ third) / 2
    information = np.square(np.bincount(groups, weight)).sum() / 2
    return information / (information + fourth.sum() / 4 - third @ fixed.T @ bias / 2), bias


def _at_variances(pql: Iteration, theta: Floats, first: Solution) -> Solution:
    """PQL's coefficients and errors when the variances are known. These have no error."""
    held = summarise(*replace(pql, update=lambda solved: solved.theta).run(theta), exact=False)
    held.covariance[pql.equations.n_fixed :, pql.equations.n_fixed :] = np.nan
    converged = first.converged and held.converged
    return replace(held, iterations=first.iterations + held.iterations, converged=converged)


def corrected_pql(pql: Iteration) -> Solution:
    first, equations = pql.fit(), pql.equations
    coefficients, theta, _ = first.split(first.point)
    factor, bias = logistic_bias(
        equations.pattern.fixed,
        equations.fixed_part(coefficients),
        pql.family.trials,
        equations.pattern.effect[0],
    )
    if not factor > 0:
        return replace(
            first, converged=False, cautions=["The correction fails; this is plain PQL."]
        )
    held = _at_variances(pql, theta * np.sqrt(factor), first)
    variance = float(held.variances.loading(held.split(held.point)[1])[0, 0] ** 2)
    if variance > 1:
        caution = (
            "The variance exceeds 1, so the correction is unreliable and skips the coefficients."
        )
        return replace(held, cautions=[caution])
    held.point[: len(bias)] -= variance * bias
    return held


def iterated_bootstrap(pql: Iteration, replicates: int, rng: np.random.Generator) -> Solution:
    """Find the parameters under which PQL, on average, gives what it gave (Kuk, 1995)."""
    first, equations, family = pql.fit(), pql.equations, pql.family
    n_fixed, loose = equations.n_fixed, replace(pql, tolerance=1e-4)
    target = np.concatenate([first.point[:n_fixed], first.point[n_fixed:] ** 2])
    seeds, point, settled, failures = rng.integers(2**63, size=replicates), target, False, 0

    def refit(at: Floats, seed: int) -> Floats:
        # The same random numbers in every round, so that rounds differ only by the parameters.
        own, theta = np.random.default_rng(seed), np.sqrt(at[n_fixed:])
        effects = own.standard_normal(equations.n_effects)
        predictor = equations.fixed_part(at[:n_fixed])
        predictor += equations.group_part(pql.variances.loading(theta), effects)
        response = family.simulate(Given(predictor[None], {}, family.trials), own)[0]
        model, outcome = replace(loose, response=response / np.maximum(family.trials, 1)).run(
            theta + 0.1
        )
        if not outcome.converged:
            return np.full(len(at), np.nan)
        return np.concatenate([Solved(model, outcome.point).coefficients, outcome.point**2])

    for _ in range(_MOST_ROUNDS):
        estimates = np.array([refit(point, seed) for seed in seeds])
        estimates = estimates[np.isfinite(estimates[:, 0])]
        if (failures := replicates - len(estimates)) > replicates - 2:
            break
        moved = point + target - estimates.mean(axis=0)
        moved[n_fixed:] = np.maximum(moved[n_fixed:], 0.0)
        error = estimates.std(axis=0) / np.sqrt(len(estimates))
        settled, point = bool((np.abs(moved - point) <= error).all()), moved
        if settled:
            break
    held = _at_variances(pql, np.sqrt(point[n_fixed:]), first)
    held.point[:n_fixed] = point[:n_fixed]
    cautions = [f"PQL failed on {failures} of {replicates} simulated data sets."] * bool(failures)
    return replace(held, converged=held.converged and settled, cautions=cautions)
