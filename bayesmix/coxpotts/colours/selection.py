"""Choose the open settings by short pilot runs, scored by leave-one-out prediction."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from bayesmix.arrays import Floats, Integers
from bayesmix.coxpotts.colours import starts
from bayesmix.coxpotts.colours.chain import ColourDraws
from bayesmix.coxpotts.colours.priors import ColourPriors
from bayesmix.coxpotts.colours.smooth import curved_labels
from bayesmix.coxpotts.colours.target import ColourTarget
from bayesmix.coxpotts.evidence import NO_CLUSTERS
from bayesmix.coxpotts.laws import Laws
from bayesmix.coxpotts.settings import Settings, critical_temperature
from bayesmix.coxpotts.study import DEFAULT_NEIGHBOURS, Study, patients
from bayesmix.errors import InputError
from bayesmix.posterior.draws import blocks
from bayesmix.running.options import SamplingOptions
from bayesmix.running.threads import running

GAIN = 0.1
_WARM_UP, _DRAWS, _THINNING = 100, 100, 2
_MOST_SCORED_ROWS = 5000
_PLAIN_COLOURS = 6
# The critical temperature over the one tried, and the neighbours.
_PLAIN_GRAPHS = ((1.3, 10), (2.0, 10), (1.3, 30))
# The best of several noisy scores is too high by about this, even without clusters.
_LEAST_GAIN = 3.0


@dataclass(frozen=True, eq=False)
class Choice:
    """Definite settings, and labels from which chains can start."""

    settings: Settings
    labels: Integers
    scores: Floats = field(default_factory=lambda: np.zeros(0))
    """After a pilot run, the log score of some rows, each given the others."""
    notes: Sequence[str] = ()

    @property
    def total(self) -> float:
        return float(np.nan_to_num(self.scores.sum(), nan=-np.inf))


class _Pilots:
    """Every candidate gets the same random numbers, whichever others are tried."""

    def __init__(
        self, study: Study, priors: ColourPriors, seed: int, options: SamplingOptions
    ) -> None:
        self._study, self._priors, self._seed, self._options = study, priors, seed, options

    def _laws(self, target: ColourTarget, labels: np.ndarray, theta: Floats) -> Laws:
        rows = patients(self._study, None)
        rows = replace(rows, covariates=target.regressors(rows.covariates))
        return Laws(self._study, theta, rows, target.membership(labels, None))

    def expected_events(self) -> Floats:
        """Each row's, under one regression."""
        target = ColourTarget(self._study, self._priors, Settings(colours=1))
        labels = np.zeros(len(self._study.order), int)
        draws = target.chain(labels, np.random.default_rng(self._seed)).advance(30, GAIN)
        laws = self._laws(target, draws.labels[:1], draws.theta.mean(axis=0, keepdims=True))
        return np.asarray(np.clip(-laws.follow_up(np.arange(len(labels)))[0][0], 0, 10))

    def run(self, candidates: Sequence[Choice]) -> list[Choice]:
        """Score the candidates, and put the best first."""
        targets = [ColourTarget(self._study, self._priors, each.settings) for each in candidates]
        chains = [
            target.chain(choice.labels, np.random.default_rng(self._seed))
            for target, choice in zip(targets, candidates, strict=True)
        ]
        kept: list[list[ColourDraws]] = [[] for _ in chains]
        options = replace(self._options, chains=len(chains), draws=_DRAWS)
        with running(options, _WARM_UP, "Pilot runs") as runner:
            runner.run(chains, _WARM_UP, GAIN, lambda *_: None)
            runner.run(chains, _DRAWS, 0.0, lambda number, _, draws: kept[number].append(draws))
            scored = [
                Choice(target.settings, chain.work.labels, self._scores(target, batches))
                for target, chain, batches in zip(targets, chains, kept, strict=True)
            ]
        return sorted(scored, key=lambda choice: -choice.total)

    def _scores(self, target: ColourTarget, batches: list[ColourDraws]) -> Floats:
        """By importance sampling, up to a constant."""
        labels = np.concatenate([batch.labels for batch in batches])[::_THINNING].copy()
        theta = np.concatenate([batch.theta for batch in batches])[::_THINNING]
        laws, rows = self._laws(target, labels, theta), self._study.order[:_MOST_SCORED_ROWS]
        pieces = blocks(len(rows), len(theta) * target.q)
        return -np.concatenate([logsumexp(-laws.follow_up(rows[at])[1], axis=0) for at in pieces])


def choose_settings(
    study: Study, priors: ColourPriors, stated: Settings, seed: int, options: SamplingOptions
) -> Choice:
    """Try candidates that agree with the stated settings, first without curves and then with.

    If nothing about the partition is stated, one colour is a candidate too.
    """
    together = np.zeros(len(study.order), int)
    if stated.colours == 1:
        return Choice(stated, together)
    pilots = _Pilots(study, priors, seed, options)
    expected = pilots.expected_events()
    with threadpool_limits(1), warnings.catch_warnings():
        # These only give starting points, and duplicate rows may leave fewer than asked.
        warnings.simplefilter("ignore", ConvergenceWarning)
        candidates = list(_candidates(study, stated, expected, seed))
    if replace(stated, smooth=None) == Settings():
        candidates.append(Choice(Settings(colours=1, smooth=stated.smooth or []), together))
    ranked = pilots.run(candidates)
    if stated.smooth is None and (curved := curved_labels(study.cohort, expected)):
        again = [each for each in ranked if each in ranked[:2] or each.settings.colours == 1]
        ranked += pilots.run(
            [replace(c, settings=replace(c.settings, smooth=curved)) for c in again]
        )
        ranked.sort(key=lambda choice: -choice.total)
    best = _prefer_one_colour(ranked)
    study.forget_graphs_but(None if best.settings.colours == 1 else best.settings)
    return best


def _prefer_one_colour(ranked: Sequence[Choice]) -> Choice:
    """Unless clusters gain more than chance would give them, and than one standard error."""
    clustered = next(each for each in ranked if each.settings.colours != 1)
    plain = next((each for each in ranked if each.settings.colours == 1), None)
    if plain is None:
        return clustered
    gains = clustered.scores - plain.scores
    gain, error = gains.sum(), gains.std() * np.sqrt(len(gains))
    if gain > max(_LEAST_GAIN, error):
        return clustered
    note = (
        f"{NO_CLUSTERS}: in pilot runs, the best of them changed the leave-one-out log score by "
        f"{gain:+.1f} (standard error {error:.1f}). One regression was fitted. To fit clusters "
        "regardless, state colours=."
    )
    return replace(plain, notes=[note])


def _candidates(study: Study, stated: Settings, expected: Floats, seed: int) -> Iterator[Choice]:
    if stated.densities and not study.space.continuous.any():
        raise InputError("densities=True needs from 1 to 20 continuous covariates in the graph.")

    def completed(colours: int, coldness: float, neighbours: int, learnt: bool) -> Settings:
        colours = stated.colours or colours
        return Settings(
            colours,
            stated.temperature or float(f"{critical_temperature(colours) / coldness:.3g}"),
            stated.neighbours or neighbours,
            stated.bandwidth or 1.0,
            stated.metric if stated.metric is not None else metric if learnt else {},
            densities=False,
            smooth=stated.smooth or [],
        )

    metric, seen = starts.learn_metric(study, expected), []
    if stated.densities is not False and study.space.continuous.any():
        for labels in starts.mixture_starts(study, stated.colours, seed):
            # Densities do most of the work, so the graph need not be as cold. One colour is spare.
            for coldness, learnt in ((0.3, False), (1.0, True)):
                settings = completed(int(labels.max()) + 2, coldness, DEFAULT_NEIGHBOURS, learnt)
                yield Choice(replace(settings, densities=True), labels)
    if not stated.densities:
        for learnt, graph in itertools.product((False, True), _PLAIN_GRAPHS):
            if (settings := completed(_PLAIN_COLOURS, *graph, learnt)) not in seen:
                seen.append(settings)
                yield Choice(settings, starts.tiles(study, settings, seed))
