"""Warm-up: refit the approximation to recent draws, and choose the moves."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from bayesmix.arrays import Floats
from bayesmix.engine.block import Block
from bayesmix.engine.carrying import learn_carrying
from bayesmix.engine.chain import Chain
from bayesmix.engine.coordinates import fitted_map
from bayesmix.engine.splitting import LEAST_GLIDING
from bayesmix.engine.target import Target
from bayesmix.kernels.cycle import N_STATISTICS
from bayesmix.kernels.layout import factor_cost
from bayesmix.kernels.moves import Schedule
from bayesmix.kernels.rows import StandIn

_WINDOW_SHARES = (0.04, 0.08, 0.14, 0.24, 0.4, 0.64, 1.0)
# With this correlation between draws, 4,000 of them are worth about 1,500.
_WANTED_CORRELATION, _WARM_UP_CORRELATION = 0.45, 0.7
_MANY_SWEEPS, _MOST_SWEEPS, _LAGS = 8, 24, 8
_MOST_REPEATS = 6
_RECOIL = 0.55
# Recoil does the work of this many sweeps, in a draw that has one.
_RECOIL_WORTH = 0.3
_MOST_CARRYING = 8
_MANY_PARAMETERS, _MANY_ROWS = 5, 5000
# Rough nanoseconds for a move of the parameters.
_CHEAP_MOVE, _DEAR_MOVE, _SMALL_SWEEP = 3e3, 2e5, 1e5

_WATCHED_EFFECTS = 32
# With more, the factor has filled in as a map's does, and takes most of a sweep's time.
_FEW_PANELS = 8


def default_warm_up(chains: int) -> int:
    """Iterations for each chain. Chains pool what they learn, so more need fewer."""
    return max(1000 // chains, 250)


def window_lengths(total: int, target: Target | None = None) -> list[int]:
    """Split warm-up into windows, short at first while the approximation is poor."""
    # On a small model a refit costs more than a window's draws, so it has every other one.
    small = target and target.sweep_cost < _SMALL_SWEEP and target.n_parameters < LEAST_GLIDING
    shares = _WINDOW_SHARES[::2] if small else _WINDOW_SHARES
    ends = sorted({round(share * total) for share in shares if share * total >= 5} | {total})
    return [int(length) for length in np.diff([0, *ends]) if length]


def _drifts(target: Target) -> bool:
    """Whether the chains may need long to reach the posterior: the data are large, and the
    family's parameters have a rough stand-in, which puts their start many SDs away."""
    general = (
        target.model.likelihood.n_shared and target.n_parameters > target.model.first_dispersion
    )
    return bool(general) and target.sweep_cost > 4 * _DEAR_MOVE


def _seldom_lands(chains: Sequence[Chain]) -> bool:
    landed, tried = np.sum([_landings(chains, j) for j in range(len(chains[0].parts))], axis=0)
    return bool(landed < 0.3 * tried)


def further_windows(chains: Sequence[Chain], last: int) -> Iterator[int]:
    """Repeat the last window on such data, for as long as hardly any jump lands.

    Also repeat it once where the chains are so slow that it may have missed a tail.
    """
    if chains[0].sweeps >= _MANY_SWEEPS and last >= 60:
        yield last
    for _ in range(_MOST_REPEATS * (_drifts(chains[0].target) and last >= 60)):
        if not _seldom_lands(chains):
            return
        yield last


def gain(length: int) -> float:
    """How fast step sizes adapt during a window."""
    return min(0.5, 2.0 / math.sqrt(length + 1))


def _move_cost(target: Target, block: Block) -> float:
    """Judged by size, since with measured times a seed would no longer fix the draws."""
    n_rows = 0 if target.normal_response else target.guess.size
    return 5 * n_rows + factor_cost(block.layout)


def begin(chain: Chain) -> None:
    """Set the moves to try before anything is known about mixing."""
    target, schedules = chain.target, []
    for part in chain.parts:
        # A second step is free where a sweep costs less than storing and checking its draw.
        two_steps = _move_cost(target, part.block) < _CHEAP_MOVE and not target.normal_response
        by_chunk = len(part.block.chunks) > 2 and not target.normal_response
        moves, largest = int(part.n_leaping > 0 or by_chunk), 1.1 if two_steps else 2.2
        schedules.append(Schedule(moves, float(moves), largest, by_chunk, *part.span[1:]))
    chain.retune([part.guide for part in chain.parts], schedules, 1)


def summarise(chain: Chain, draws: Floats) -> Floats:
    """The columns that `refit` reads: t, coefficients, and some effects where they may lag."""
    target, first = chain.target, N_STATISTICS + chain.target.n_parameters
    lagging = len(chain.parts) > 1 or target.in_patches
    effects = draws[:, first + target.n_parameters :][:, : target.n_effects * lagging]
    watched = effects[:, :: target.n_effects // _WATCHED_EFFECTS + 1]
    coefficients = draws[:, chain.width - target.n_coefficients :]
    return np.hstack([draws[:, first : first + target.n_parameters], coefficients, watched])


def begin_window(chains: Sequence[Chain]) -> None:
    """Clear the sums that the kernel keeps."""
    centre = 0.0 if chains[0].target.normal_response else chains[0].parts[-1].predictor()
    for chain in chains:
        chain.moments[0], chain.moments[1:] = centre, 0.0
        for part in chain.parts:
            part.work.landings[:] = 0.0


def refit(chains: Sequence[Chain], window: Floats, last: bool = True) -> None:
    """Retune all chains alike, from their summarised draws of shape (chain, draw, column)."""
    target, guides = chains[0].target, [part.guide for part in chains[0].parts]
    n_chains, length, _ = window.shape
    if length < 5:
        return
    t = window[..., : target.n_parameters].reshape(n_chains * length, -1)
    worth = None
    of_family = target.n_parameters - target.model.first_dispersion
    if of_family >= _MANY_PARAMETERS and target.guess.shape[1] >= _MANY_ROWS:
        # So much data make a start good, and the noise of a few sticky draws would spoil it.
        persistence = _persistence(window[..., : target.n_parameters])
        worth = (1 - persistence) / (1 + persistence)
    mixing, margins = fitted_map(target.spans, guides[0], t, worth)
    guides = [guide._replace(mixing=mixing, margins=margins) for guide in guides]
    if not target.normal_response:
        stand_in, predictor = _refit_rows(chains, n_chains * length)
        guides = target.approximate(stand_in, mixing, margins)
        target.follow_dispersions(guides[-1], predictor)
    schedules, sweeps = _reschedule(chains, window, last)
    for alike in zip(*(chain.parts for chain in chains), strict=True):
        sizes = np.exp(np.median([np.log(part.work.sizes) for part in alike], axis=0))
        for part in alike:
            part.work.sizes[:] = sizes
    carried = [j for j in range(len(guides)) if length >= 40 and _needs_carrying(chains, j)]
    for chain in chains:
        chain.retune(guides, schedules, 1 if carried else sweeps)
    if target.in_patches:
        _anchor(chains)
    for number in carried:
        guides[number] = guides[number]._replace(carrying=learn_carrying(chains, number))
    for chain in chains if carried else ():
        chain.retune(guides, schedules, sweeps)


def _anchor(chains: Sequence[Chain]) -> None:
    """Bring the seams of a map up to date. That changes every chain's coordinates."""
    states = [(chain.free, chain.unknowns.copy()) for chain in chains]
    for part in chains[0].parts:
        part.centre()
    for chain, state in zip(chains, states, strict=True):
        chain.set_state(*state)


def _needs_carrying(chains: Sequence[Chain], number: int) -> bool:
    """It is linear in t and z, which makes things worse unless the likelihood is log-concave."""
    target, part = chains[0].target, chains[0].parts[number]
    suited = target.model.likelihood.concave and not target.normal_response
    landed, tried = _landings(chains, number)
    wanted = part.guide.carrying.size > 0 or landed < 0.6 * tried
    return bool(suited and wanted and 0 < part.n_leaping <= _MOST_CARRYING)


def _landings(chains: Sequence[Chain], number: int) -> Floats:
    return np.sum([chain.parts[number].work.landings for chain in chains], axis=0)


def _refit_rows(chains: Sequence[Chain], count: int) -> tuple[StandIn, Floats]:
    """Regress each row's scores on its predictors: the best quadratic over the posterior.

    Also return the mean predictors.
    """
    last = chains[0].parts[-1]
    old, centre = last.guide.rows, chains[0].moments[0]
    sums = reduce(np.add, (chain.moments[1:] for chain in chains)) / count
    deviation, score, (squares, products) = sums[0], sums[1], np.split(sums[2:], 2)
    covariance = squares - deviation[:, None] * deviation
    falls = score[:, None] * deviation - products
    varied = (np.diagonal(covariance) > 1e-10 * np.diagonal(squares)).all(axis=1)
    covariance *= 1 + 1e-6 * np.eye(len(score))[..., None]
    covariance = np.where(varied, covariance, np.eye(len(score))[..., None])
    slopes = falls / covariance if len(score) == 1 else np.linalg.solve(covariance.T, falls.T).T
    weight, mean = np.where(varied, slopes, old.weight), centre + deviation
    mean, score, weight = map(last.block.in_data_order, (mean, score, weight))
    return chains[0].target.stand_in(mean, score, weight, last.frame.moving.shared[0]), mean


def _persistence(series: Floats) -> float:
    """The largest correlation between successive draws, about the mean of all chains."""
    deviation = series - series.mean(axis=(0, 1))
    variance = np.maximum((deviation**2).mean(axis=(0, 1)), 1e-300)
    jumps = (np.diff(series, axis=1) ** 2).mean(axis=(0, 1))
    return float(np.clip(1 - (0.5 * jumps / variance).min(), 0.01, 0.99))


def _lingering(series: Floats) -> float:
    """The same for a series that would have the same sum of correlations over the first lags.

    A chain that sticks in a tail now and then has a small first correlation that hardly decays.
    """
    deviation = series - series.mean(axis=(0, 1))
    variance = np.maximum((deviation**2).mean(axis=(0, 1)), 1e-300)
    lags = range(1, _LAGS + 1)
    total = sum((deviation[:, k:] * deviation[:, :-k]).mean(axis=(0, 1)) for k in lags) / variance
    return float(1 - 1 / (1 + max(total.max(), 0.0)))


def _reschedule(chains: Sequence[Chain], window: Floats, last: bool) -> tuple[list[Schedule], int]:
    """Do as much for each draw as it takes to make the draws nearly independent."""
    first, target = chains[0], chains[0].target
    schedules = [part.schedule for part in first.parts]
    if window.shape[0] * window.shape[1] < 90:
        return schedules, first.sweeps
    dear = target.sweep_cost > 4 * _DEAR_MOVE
    persistence = _persistence(window)
    # The refit makes the next window mix better, which is enough unless this one was very slow.
    easy = not (last or dear) and persistence ** (1 / first.sweeps) < _WARM_UP_CORRELATION**0.5
    correlation = _WARM_UP_CORRELATION if easy else _WANTED_CORRELATION
    if last and not dear and window.shape[1] > 10 * _LAGS:
        persistence = np.clip(_lingering(window), persistence, math.sqrt(persistence))
    sweeps = first.sweeps * math.log(correlation) / math.log(persistence)
    # On large data, early windows drift. The refits cure that more cheaply than more moves.
    settled = window.shape[1] >= (60 if dear else 40)
    ready = settled or (last and not dear)
    for number, schedule in enumerate(schedules):
        landed, tried = _landings(chains, number)
        stuck = landed < 0.2 * tried and _drifts(target)
        if schedule.by_chunk and landed < 0.5 * tried and (settled or stuck):
            # The coefficients may be what is far from normal, so give them gradients.
            schedules[number], ready = schedule._replace(by_chunk=False), False
        elif schedule.jumps:
            # Jumps alone can stick in a tail, so walks are never dropped altogether.
            block = first.parts[number].block
            of_map = len(block.layout.panels) > _FEW_PANELS
            costly = dear or (ready and _move_cost(target, block) > 3 * _CHEAP_MOVE)
            enough = (landed > 0.77 * tried and costly) or (landed > 0.6 * tried and of_map)
            walks = 0.2 if enough else 3.0 if landed < 0.3 * tried and (ready or stuck) else 1.0
            # Warm-up has no recoil, so that the sweeps are as many as the tails need.
            schedules[number] = schedule._replace(walks=walks, recoil=_RECOIL * last)
    sweeps = 1 if sweeps < 1 + _RECOIL_WORTH else sweeps
    wanted = min(math.ceil(sweeps), (3 if dear else 6) * first.sweeps, _MOST_SWEEPS)
    if _drifts(target) and _seldom_lands(chains):
        wanted = min(wanted, 3)  # Further windows follow.
    return schedules, wanted if ready else first.sweeps
