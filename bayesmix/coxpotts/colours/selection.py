"""Choose the open settings by short pilot runs, scored by leave-one-out prediction."""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from threadpoolctl import threadpool_limits

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.colours.chain import ColourDraws
from bayesmix.coxpotts.colours.priors import ColourPriors
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.laws import Laws
from bayesmix.coxpotts.settings import Settings, critical_temperature
from bayesmix.coxpotts.study import DEFAULT_NEIGHBOURS, Study, patients
from bayesmix.errors import InputError
from bayesmix.results.draws import blocks
from bayesmix.steps.options import SamplingOptions
from bayesmix.steps.threads import running

GAIN = 0.1
_WARM_UP, _DRAWS, _THINNING = 100, 100, 2
_MOST_SCORED_ROWS = 5000
_MOST_COMPONENTS = 14
_LEAST_WEIGHT = 0.05


@dataclass(frozen=True, eq=False)
class Choice:
    """Definite settings, and labels from which chains can start."""

    settings: Settings
    labels: Integers


def choose_settings(
    study: Study, priors: ColourPriors, stated: Settings, seed: int, options: SamplingOptions
) -> Choice:
    """Try each candidate that agrees with the stated settings, and keep the best."""
    n_rows = len(study.cohort.time)
    if stated.colours == 1:
        return Choice(Settings(colours=1), np.zeros(n_rows, int))
    with threadpool_limits(1), warnings.catch_warnings():
        # These only give starting points, and duplicate rows may leave fewer than asked.
        warnings.simplefilter("ignore", ConvergenceWarning)
        candidates = list(_candidates(study, priors, stated, seed))
    targets = [ColourTarget(study, priors, choice.settings) for choice in candidates]
    chains = [
        target.chain(choice.labels, np.random.default_rng(seed))
        for target, choice in zip(targets, candidates, strict=True)
    ]
    kept: list[list[ColourDraws]] = [[] for _ in chains]
    options = replace(options, chains=len(chains), draws=_DRAWS)
    with running(options, _WARM_UP, "Choosing the temperature") as runner:
        runner.run(chains, _WARM_UP, GAIN, lambda *_: None)
        runner.run(chains, _DRAWS, 0.0, lambda number, _, draws: kept[number].append(draws))
        scores = [_score(target, draws) for target, draws in zip(targets, kept, strict=True)]
    best = int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))
    import os

    if os.environ.get("SPY"):
        for c, s in zip(candidates, scores):
            t = c.settings
            print(
                "   ",
                t.colours,
                round(critical_temperature(t.colours) / t.temperature, 2),
                t.neighbours,
                t.densities,
                bool(t.metric),
                round(s - scores[best], 1),
            )
    study.forget_graphs_but(candidates[best].settings)
    return Choice(candidates[best].settings, chains[best].work.labels)


def _score(target: ColourTarget, batches: list[ColourDraws]) -> float:
    """The log score of each row given the others, by importance sampling."""
    labels = np.concatenate([batch.labels for batch in batches])[::_THINNING].copy()
    theta = np.concatenate([batch.theta for batch in batches])[::_THINNING]
    study = target.study
    laws = Laws(study, theta, patients(study, None), target.membership(labels, None))
    rows = study.order[:_MOST_SCORED_ROWS]
    return -sum(
        float(logsumexp(-laws.follow_up(rows[block])[1], axis=0).sum())
        for block in blocks(len(rows), len(theta) * target.q)
    )


def _candidates(
    study: Study, priors: ColourPriors, stated: Settings, seed: int
) -> Iterator[Choice]:
    if stated.densities and not study.space.continuous.any():
        raise InputError("densities=True needs from 1 to 20 continuous covariates in the graph.")
    seen = []

    def completed(
        colours: int, coldness: float, neighbours: int, metric: dict[str, float], densities: bool
    ) -> Settings:
        colours = stated.colours or colours
        return Settings(
            colours,
            stated.temperature or float(f"{critical_temperature(colours) / coldness:.3g}"),
            stated.neighbours or neighbours,
            stated.bandwidth or 1.0,
            metric if stated.metric is None else stated.metric,
            densities,
        )

    import os

    grid = eval(os.environ.get("GRID", "None")) or {
        "d": [(0.3,), (1.0,)],
        "p": [(6, 1.3, 10), (6, 2.0, 10), (6, 1.3, 30)],
    }
    learnt = _learn_metric(study, priors, seed) if stated.metric is None else {}
    if stated.densities is not False and study.space.continuous.any():
        for labels in _mixture_starts(study, stated.colours, seed):
            for (coldness,) in grid["d"]:
                settings = completed(
                    int(labels.max()) + 2,
                    coldness,
                    DEFAULT_NEIGHBOURS,
                    learnt if coldness > 0.5 else {},
                    True,
                )
                yield Choice(settings, labels)
    if not stated.densities:
        for metric, (colours, coldness, neighbours) in itertools.product(({}, learnt), grid["p"]):
            settings = completed(colours, coldness, neighbours, metric, False)
            if settings not in seen:
                seen.append(settings)
                yield Choice(settings, _tiles(study, settings, seed))


def _tiles(study: Study, settings: Settings, seed: int) -> Integers:
    points = study.space.points * study.stretch(settings.metric)
    sample = points[study.order[:_MOST_SCORED_ROWS]]
    tiling = KMeans(min(settings.colours or 1, len(sample)), n_init=1, random_state=seed)
    return np.asarray(tiling.fit(sample).predict(points))


def _mixture_starts(study: Study, colours: int | None, seed: int) -> list[Integers]:
    """Labels from the normal mixtures of the covariates that BIC, and a milder rule, prefer."""
    points = study.space.points[:, study.space.continuous]
    sample = points[study.order[:_MOST_SCORED_ROWS]]
    most = max(min(colours or _MOST_COMPONENTS, len(sample) // 25), 1)
    fits = [
        GaussianMixture(count, reg_covar=0.003, random_state=seed).fit(sample)
        for count in range(min(2, most), most + 1)
    ]
    strict = np.array([fit.bic(sample) for fit in fits])
    mild = (strict + 2 * np.array([fit.aic(sample) for fit in fits])) / 3
    return [fits[best].predict(points) for best in sorted({strict.argmin(), mild.argmin()})]


def _learn_metric(study: Study, priors: ColourPriors, seed: int) -> dict[str, float]:
    """Weigh each term by how far one regression's scores drift along it.

    The statistic is the largest score test for a change point (Andrews, 1993).
    """
    cohort, space, n_rows = study.cohort, study.space, len(study.cohort.time)
    target = ColourTarget(study, priors, Settings(colours=1))
    draws = target.chain(np.zeros(n_rows, int), np.random.default_rng(seed)).advance(30, GAIN)
    rows = patients(study, None)
    theta = draws.theta.mean(axis=0, keepdims=True)
    laws = Laws(study, theta, rows, target.membership(draws.labels[:1], None))
    residual = cohort.event + np.maximum(laws.follow_up(np.arange(n_rows))[0][0], -10)
    scores = residual[:, None] * np.column_stack([np.ones(n_rows), rows.covariates])
    white, singular, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    white = white[:, singular > 1e-8 * singular[0]]
    drift = np.zeros(len(space.terms))
    np.maximum.at(drift, space.term_of, [_largest_drift(white, axis) for axis in space.points.T])
    size = white.shape[1]
    excess = np.maximum(drift - size - 2.2 * math.sqrt(2 * size), 0.0)
    if len(excess) < 2 or not excess.any():
        return {}
    weights = np.maximum(np.sqrt(excess / excess.max()), _LEAST_WEIGHT)
    return {term: round(float(w), 2) for term, w in zip(space.terms, weights, strict=True)}


def _largest_drift(white: Floats, axis: Floats) -> float:
    order = np.argsort(axis)
    share = np.arange(1, len(axis)) / len(axis)
    usable = (np.diff(axis[order]) > 0) & (np.abs(share - 0.5) < 0.45)
    statistic = np.square(white[order].cumsum(axis=0)[:-1]).sum(axis=1) / (share * (1 - share))
    return float(statistic[usable].max(initial=0.0))
