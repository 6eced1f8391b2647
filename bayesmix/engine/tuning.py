"""Warm-up: refit the approximation to recent draws, and choose the moves."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.chain import N_STATISTICS, Chain, to_free
from bayesmix.engine.start import with_spread
from bayesmix.engine.target import Target
from bayesmix.kernels.density import BEND, Approximation
from bayesmix.kernels.layout import factor_cost
from bayesmix.kernels.moves import PARAMETER_ACCEPTANCE, Schedule
from bayesmix.kernels.rows import StandIn

_WINDOW_SHARES = (0.04, 0.08, 0.14, 0.24, 0.4, 0.64, 1.0)
# With this correlation between draws, 4,000 of them are worth about 1,500.
_WANTED_CORRELATION = 0.45
_MOST_SWEEPS = 24
# Rough nanoseconds for a move of the parameters.
_CHEAP_MOVE, _DEAR_MOVE = 3e3, 2e5

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_BENT = np.hypot(BEND, _NODES) - BEND
_BENT_MEAN = float(np.average(_BENT, weights=_WEIGHTS))
_BENT_VARIANCE = float(np.average((_BENT - _BENT_MEAN) ** 2, weights=_WEIGHTS))


def default_warm_up(chains: int) -> int:
    """Iterations for each chain. Chains pool what they learn, so more need fewer."""
    return max(1000 // chains, 250)


def window_lengths(total: int) -> list[int]:
    """Split warm-up into windows, short at first while the approximation is poor."""
    ends = sorted(
        {round(share * total) for share in _WINDOW_SHARES if share * total >= 5} | {total}
    )
    return [int(length) for length in np.diff([0, *ends]) if length]


def gain(length: int) -> float:
    """How fast step sizes adapt during a window."""
    return min(0.5, 2.0 / math.sqrt(length + 1))


def _move_cost(target: Target) -> float:
    """Judged by size, since with measured times a seed would no longer fix the draws."""
    n_rows = 0 if target.normal_response else target.guess.size
    return 5 * n_rows + factor_cost(target.problem.layout)


def first_schedule(target: Target) -> Schedule:
    """The moves to try before anything is known about mixing."""
    moves = min(target.n_parameters, 1)
    # A second step is free where a sweep costs less than storing and checking its draw.
    two_steps = _move_cost(target) < _CHEAP_MOVE and not target.normal_response
    by_chunk = len(target.problem.chunks) > 2 and not target.normal_response
    return Schedule(1, moves, float(moves), 1.1 if two_steps else 2.2, by_chunk)


def summarise(chain: Chain, draws: Floats) -> Floats:
    """The columns of some draws that `refit` reads: statistics, t and coefficients."""
    k = chain.target.n_parameters
    coefficients = draws[:, chain.width - chain.target.n_coefficients :]
    return np.hstack([draws[:, : N_STATISTICS + k], coefficients])


def begin_window(chains: Sequence[Chain]) -> None:
    """Clear the sums that the kernel keeps for the regression of scores."""
    first = chains[0]
    if not first.target.normal_response:
        centre = first.predictor()
        for chain in chains:
            chain.work.moments[0], chain.work.moments[1:] = centre, 0.0


def refit(chains: Sequence[Chain], window: Floats) -> None:
    """Retune all chains alike, from their summarised draws of shape (chain, draw, column)."""
    target, guide = chains[0].target, chains[0].guide
    n_chains, length, _ = window.shape
    if length < 5:
        return
    t = window[..., N_STATISTICS : N_STATISTICS + target.n_parameters]
    guide = _refit_parameters(guide, t.reshape(n_chains * length, -1))
    if not target.normal_response:
        stand_in, predictor = _refit_rows(chains, n_chains * length)
        guide = target.approximate(stand_in, guide.mixing, guide.margins)
        target.follow_dispersions(guide, predictor)
    schedule = _reschedule(target, chains[0].schedule, window)
    sizes = np.exp(np.median([np.log(chain.work.sizes) for chain in chains], axis=0))
    for chain in chains:
        chain.work.sizes[:] = sizes
        chain.retune(guide, schedule)


def _refit_rows(chains: Sequence[Chain], count: int) -> tuple[StandIn, Floats]:
    """Regress each row's scores on its predictors: the best quadratic over the posterior.

    Also return the mean predictors.
    """
    old, centre = chains[0].guide.rows, chains[0].work.moments[0]
    sums = reduce(np.add, (chain.work.moments[1:] for chain in chains)) / count
    deviation, score, (squares, products) = sums[0], sums[1], np.split(sums[2:], 2)
    covariance = squares - deviation[:, None] * deviation
    falls = score[:, None] * deviation - products
    varied = (np.diagonal(covariance) > 1e-10 * np.diagonal(squares)).all(axis=1)
    covariance *= 1 + 1e-6 * np.eye(len(score))[..., None]
    covariance = np.where(varied, covariance, np.eye(len(score))[..., None])
    slopes = falls / covariance if len(score) == 1 else np.linalg.solve(covariance.T, falls.T).T
    weight, mean = np.where(varied, slopes, old.weight), centre + deviation
    return chains[0].target.stand_in(mean, score, weight, chains[0].frame.shared[0]), mean


def _refit_parameters(guide: Approximation, t: Floats) -> Approximation:
    """Match the mean, covariance and skewness of the draws, leaning on the last fit."""
    count, k = t.shape
    free = to_free(guide, t)
    mean = free.mean(axis=0)
    deviation = free - mean
    root, lean = guide.mixing * guide.margins[1][:, None], 3 * k + 10
    covariance = (deviation.T @ deviation + lean * root @ root.T) / (count + lean)
    guide = with_spread(guide, mean, covariance)
    sd = guide.margins[1]
    # Skew over slope is about the skewness that it causes.
    ratio = np.clip(((deviation / sd) ** 3).sum(axis=0) / (count + 50), -0.75, 0.75)
    slope = sd / np.sqrt(1 + ratio**2 * _BENT_VARIANCE)
    guide.margins[:] = mean - ratio * slope * _BENT_MEAN, slope, ratio * slope
    return guide


def _persistence(series: Floats) -> float:
    """The largest correlation between successive draws, about the mean of all chains."""
    deviation = series - series.mean(axis=(0, 1))
    variance = np.maximum((deviation**2).mean(axis=(0, 1)), 1e-300)
    jumps = (np.diff(series, axis=1) ** 2).mean(axis=(0, 1))
    return float(np.clip(1 - (0.5 * jumps / variance).min(), 0.01, 0.99))


def _reschedule(target: Target, schedule: Schedule, window: Floats) -> Schedule:
    """Do as much for each draw as it takes to make the draws nearly independent."""
    if window.shape[0] * window.shape[1] < 90:
        return schedule
    persistence = _persistence(window[..., N_STATISTICS:])
    sweeps = schedule.sweeps * math.log(_WANTED_CORRELATION) / math.log(persistence)
    dear, landed = _move_cost(target) > _DEAR_MOVE, window[..., PARAMETER_ACCEPTANCE].mean()
    # On large data, early windows drift. The refits cure that more cheaply than more moves.
    settled = window.shape[1] >= (60 if dear else 40)
    if schedule.jumps:
        if schedule.by_chunk and landed < 0.5 and settled:
            # The coefficients may be what is far from normal, so give them gradients.
            return schedule._replace(by_chunk=False)
        # Jumps alone can stick in a tail, so walks are never dropped altogether.
        enough = dear and landed > 0.8 and sweeps < 1
        walks = 0.2 if enough else 3.0 if landed < 0.35 and (settled or not dear) else 1.0
        schedule = schedule._replace(walks=walks)
    if dear and not settled:
        return schedule
    return schedule._replace(sweeps=min(math.ceil(sweeps), 3 * schedule.sweeps, _MOST_SWEEPS))
