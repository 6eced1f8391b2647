"""The gradient of a frame's density in its terms' parameters, with the unknowns integrated out.

It only steers proposals, so the differences that it takes cannot bias a draw.
"""

from typing import NamedTuple

from bayesmix.kernels.cholesky import solve_upper
from bayesmix.kernels.compiling import inner
from bayesmix.kernels.density import Approximation, Frame, Problem, free_parameter
from bayesmix.kernels.precisions import PARAMETER, WEIGHT, term_weights
from bayesmix.kernels.priors import constrain, log_prior
from bayesmix.kernels.selected import invert
from bayesmix.kernels.vectors import Floats, add_scaled, dot, set_scaled

_NUDGE = 1e-6


class Slopes(NamedTuple):
    """The gradient in t, and room for its parts."""

    t: Floats
    buffers: Floats
    gradient: Floats
    inverse: Floats
    mean: Floats
    by_weight: Floats
    weights: Floats


@inner
def _by_weight(problem: Problem, frame: Frame, slopes: Slopes) -> None:
    """The slope in the weight of a matrix M is minus half the expectation of x'Mx."""
    entries, mean, total = problem.entries, slopes.mean, slopes.by_weight
    invert(problem.layout, frame.factor, slopes.inverse)
    set_scaled(mean, 1.0, frame.centre)
    solve_upper(problem.layout, frame.factor, mean)
    for s in range(len(total)):
        total[s] = 0.0
    for e in range(len(entries.place)):
        a, b = entries.pair[0, e], entries.pair[1, e]
        moment = slopes.inverse[entries.place[e]] + mean[a] * mean[b]
        total[entries.source[e]] -= entries.factor[e] * moment * (0.5 if a == b else 1.0)


@inner
def _find(problem: Problem, guide: Approximation, frame: Frame, slopes: Slopes) -> None:
    t, buffers = slopes.t, slopes.buffers
    terms, priors, parameters = problem.terms, problem.priors, frame.parameters
    _by_weight(problem, frame, slopes)
    set_scaled(slopes.gradient, 1.0, t)
    for term in range(len(terms.starts) - 1):
        at, end = terms.starts[term], terms.starts[term + 1]
        by_weight, weights = slopes.by_weight[at[WEIGHT] : end[WEIGHT]], slopes.weights
        level = term_weights(terms, term, parameters, weights, buffers) + dot(by_weight, weights)
        for place in range(at[PARAMETER], end[PARAMETER]):
            j = terms.parameter[place]
            _, free, rise, curve = free_parameter(guide, j, t)
            value, stretch, _, bend = constrain(free, priors.bounds[j, 0], priors.bounds[j, 1])
            parameters[j] = value + _NUDGE * stretch
            near = term_weights(terms, term, parameters, weights, buffers) + dot(by_weight, weights)
            parameters[j], given = value, priors.own_arguments[j]
            prior = log_prior(priors.own_kind[j], given[0], given[1], given[2], value)[1]
            in_free = (near - level) / _NUDGE + prior * stretch + bend
            add_scaled(slopes.gradient, in_free * rise + curve / rise, guide.mixing[j])


def find_slopes(problem: Problem, guide: Approximation, frame: Frame, slopes: Slopes) -> float:
    """Fill `slopes.gradient`. It is valid along those t that move the terms' parameters alone."""
    _find(problem, guide, frame, slopes)
    return 0.0
