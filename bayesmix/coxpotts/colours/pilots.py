"""Short runs that each lack a fold's outcomes, and score their predictions of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.colours import starts
from bayesmix.coxpotts.colours.chain import GAIN, ColourDraws
from bayesmix.coxpotts.colours.priors import ColourPriors
from bayesmix.coxpotts.colours.smooth import curved_labels
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.laws import Laws
from bayesmix.coxpotts.settings import Settings
from bayesmix.coxpotts.study import Study, patients
from bayesmix.posterior.draws import blocks
from bayesmix.running.options import SamplingOptions
from bayesmix.running.threads import running

_WARM_UP, _DRAWS = 70, 60
_LONGER = 3
_FOLDS = 4
_ENOUGH_ROWS = 2000
_MOST_SCORED = 5000
# A small cohort's scores are the noisiest, and its iterations the cheapest.
_ROWS_A_DRAW, _MOST_SWEEPS = 600, 4


@dataclass(frozen=True)
class Candidate:
    """Settings, of which the metric and the curves may be learnt from the outcomes in view."""

    settings: Settings
    learnt_metric: bool = False
    screened_curves: bool = False


class View:
    """A study in which only some rows' outcomes are seen."""

    def __init__(self, study: Study, priors: ColourPriors, seen: np.ndarray, seed: int) -> None:
        self.study, self.priors, self.seen, self.seed = study, priors, seen, seed

    def _laws(self, target: ColourTarget, labels: np.ndarray, theta: Floats) -> Laws:
        rows = target.extend(patients(self.study, None))
        return Laws(self.study, theta, rows, target.membership(labels, None))

    @cached_property
    def _expected(self) -> Floats:
        """Each row's expected events under one regression, or zero if it is not seen."""
        target = ColourTarget(self.study, self.priors, Settings(colours=1))
        labels, rng = np.zeros(len(self.seen), int), np.random.default_rng(self.seed)
        draws = target.chain(labels, rng, self.seen).advance(30, GAIN)
        laws = self._laws(target, draws.labels[:1], draws.theta.mean(axis=0, keepdims=True))
        return np.asarray(np.clip(-laws.follow_up(np.arange(len(labels)))[0][0], 0, 10) * self.seen)

    @cached_property
    def _metric(self) -> dict[str, float]:
        return starts.learn_metric(self.study, self.study.cohort.event * self.seen - self._expected)

    def settle(self, candidate: Candidate) -> Settings:
        settings, cohort = candidate.settings, self.study.cohort
        if candidate.learnt_metric:
            settings = replace(settings, metric=self._metric)
        if candidate.screened_curves:
            curved = curved_labels(cohort, cohort.event * self.seen, self._expected)
            settings = replace(settings, smooth=curved)
        return settings

    def score(self, target: ColourTarget, batches: list[ColourDraws], rows: Integers) -> Floats:
        """The log predictive density of some rows that were not seen."""
        labels = np.concatenate([batch.labels for batch in batches])
        laws = self._laws(target, labels, np.concatenate([batch.theta for batch in batches]))
        pieces = blocks(len(rows), len(labels) * target.q)
        scores = [logsumexp(laws.follow_up(rows[at])[1], axis=0) for at in pieces]
        return np.asarray(np.concatenate(scores) - np.log(len(labels)))


class Pilots:
    """The folds follow the rows' contents, so neither their order nor the seed changes them."""

    def __init__(
        self, study: Study, priors: ColourPriors, seed: int, options: SamplingOptions
    ) -> None:
        self._study, self._seed, self._options = study, seed, options
        n_rows = len(study.order)
        count = min(_FOLDS, n_rows, -(-_ENOUGH_ROWS * _FOLDS // n_rows))
        self._folds = [study.order[fold::_FOLDS] for fold in range(count)]
        seen = (~np.isin(np.arange(n_rows), rows) for rows in self._folds)
        self._views = [View(study, priors, each, seed) for each in seen]
        self._starts: dict[str, Integers] = {}

    def _start(self, settings: Settings) -> Integers:
        tiling = settings.colours, settings.densities, settings.densities or settings.metric
        if (key := repr(tiling)) not in self._starts:
            rng = np.random.default_rng(self._seed)
            self._starts[key] = starts.starting_labels(self._study, settings, rng)
        return self._starts[key]

    def scores(self, candidates: Sequence[Candidate], again: bool = False) -> Floats:
        """As (row, candidate), for the rows of all folds. `again` makes other, longer runs."""
        parts = [self._fold(number, candidates, again) for number in range(len(self._folds))]
        return np.nan_to_num(np.vstack(parts), nan=-1e6, neginf=-1e6)

    def _fold(self, number: int, candidates: Sequence[Candidate], again: bool) -> Floats:
        view, study, rows = self._views[number], self._study, self._folds[number][:_MOST_SCORED]
        settled = [view.settle(candidate) for candidate in candidates]
        distinct = [each for k, each in enumerate(settled) if each not in settled[:k]]
        targets = [ColourTarget(study, view.priors, settings) for settings in distinct]
        chains = []
        for target in targets:
            rng = np.random.default_rng([self._seed, number + _FOLDS * again])
            chains.append(chain := target.chain(self._start(target.settings), rng, view.seen))
            chain.sweeps = int(np.clip(_ROWS_A_DRAW // len(view.seen), 1, _MOST_SWEEPS))
        kept: list[list[ColourDraws]] = [[] for _ in chains]
        count = _DRAWS * (_LONGER if again else 1)
        options = replace(self._options, chains=len(chains), draws=count)
        with running(options, _WARM_UP, f"Pilot runs, fold {number + 1}") as runner:
            runner.run(chains, _WARM_UP, GAIN, lambda *_: None)
            runner.run(chains, count, 0.0, lambda chain, _, draws: kept[chain].append(draws))
            scores = [view.score(*pair, rows) for pair in zip(targets, kept, strict=True)]
        study.forget_graphs()
        return np.column_stack([scores[distinct.index(settings)] for settings in settled])
