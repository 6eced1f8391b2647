"""Weigh the open settings by stacking their out-of-fold predictions (Yao and others, 2018)."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, replace
from typing import Any

import numpy as np

from bayesmix.arguments import positive_number
from bayesmix.arrays import Floats, Integers
from bayesmix.checks.importance import total_with_error
from bayesmix.coxpotts.colours import starts
from bayesmix.coxpotts.colours.pilots import Candidate, Pilots, View
from bayesmix.coxpotts.colours.priors import ColourPriors
from bayesmix.coxpotts.colours.smooth import measured_labels
from bayesmix.coxpotts.evidence import ClusterEvidence
from bayesmix.coxpotts.settings import Settings, critical_temperature
from bayesmix.coxpotts.study import DEFAULT_NEIGHBOURS, Study
from bayesmix.errors import InputError
from bayesmix.running.options import SamplingOptions

_PLAIN_COLOURS = 6
# The critical temperature over the one tried, and the neighbours. On a graph that is both cold
# and dense, a border costs so much that real clusters merge, and chains seldom add or remove one.
_PLAIN_GRAPHS = ((1.0, 30), (1.2, 10))
# Colours that ignore the covariates. They imitate a baseline, but nobody could be assigned to one.
_FRAILTY = Candidate(Settings(4, 1000.0, DEFAULT_NEIGHBOURS, 1.0, {}, False, []))
_PARTS = 10
_LEAST_WEIGHT = 0.1
_MOST_MEMBERS = 3
# In log score: about what other pilot runs would change.
_NOISE = 2.0


@dataclass(frozen=True)
class Choice:
    """Definite settings, heaviest first, and the share of the draws that each gives."""

    members: Sequence[Settings]
    weights: Sequence[float]
    evidence: ClusterEvidence | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "members": [asdict(member) for member in self.members],
            "weights": list(self.weights),
            "evidence": self.evidence and list(astuple(self.evidence)),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Choice":
        try:
            members = [Settings(**member) for member in saved["members"]]
            weights = [positive_number("A weight", weight) for weight in saved["weights"]]
            if 0 < len(members) == len(weights) and all(member.definite for member in members):
                return cls(
                    members, weights, saved["evidence"] and ClusterEvidence(*saved["evidence"])
                )
        except (KeyError, TypeError):
            pass
        raise InputError("chosen must be what a model's `specification()` gave for it.")


def stacking_weights(scores: Floats) -> Floats:
    """The mixture of the columns' predictions that has the best log score, by EM."""
    densities = np.exp(scores - scores.max(axis=1, keepdims=True))
    weights = np.full(scores.shape[1], 1 / scores.shape[1])
    for _ in range(200 * bool(len(scores))):
        weights *= (densities / (densities @ weights)[:, None]).mean(axis=0)
    return weights


def _stacked(scores: Floats) -> Floats:
    """Each row's log score under a mixture whose weights come from the other rows."""
    part, mixed = np.arange(len(scores)) % _PARTS, np.empty(len(scores))
    for number in range(_PARTS):
        weights = np.maximum(stacking_weights(scores[part != number]), 1e-300)
        mixed[part == number] = np.logaddexp.reduce(
            scores[part == number] + np.log(weights), axis=1
        )
    return mixed


def _best_with_clusters(scores: Floats) -> int:
    return 1 + int(scores[:, 1:].sum(axis=0).argmax())


def _evidence(study: Study, scores: Floats, frail: Floats) -> ClusterEvidence:
    """The regression is the first column. It and the frailty have no subgroups."""
    gains = _stacked(np.hstack([frail, scores])) - _stacked(np.hstack([frail, scores[:, :1]]))
    totals, events = scores.sum(axis=0), int(study.cohort.event.sum())
    lead = float(totals[1:].max() - max(totals[0], frail.sum()))
    return ClusterEvidence(*total_with_error(gains), len(scores), 0, events, lead)


def choose_settings(
    study: Study, priors: ColourPriors, stated: Settings, seed: int, options: SamplingOptions
) -> Choice:
    """If nothing about the partition is stated, average. Otherwise take the best that agrees."""
    curved = measured_labels(study.cohort)
    regression = Candidate(Settings(colours=1, smooth=curved, flexible=True))
    pilots = Pilots(study, priors, seed, options)
    candidates = [regression, *_candidates(study, stated, seed)]
    frail, scores = np.hsplit(pilots.scores([_FRAILTY, *candidates]), [1])
    if stated.smooth is None and curved:
        best = candidates[_best_with_clusters(scores)]
        candidates.append(replace(best, screened_curves=True))
        scores = np.hstack([scores, pilots.scores(candidates[-1:])])
    evidence, whole = _evidence(study, scores, frail), View(study, priors, study.order >= 0, seed)
    if evidence._is_close:
        # The best of many short runs was partly lucky, so a close call must stand on fresh ones.
        weighty = np.flatnonzero(_weigh(scores, 1.0, _needed(candidates, scores)))
        finalists = sorted({0, _best_with_clusters(scores), *weighty})
        candidates = [candidates[at] for at in finalists]
        frail, scores = np.hsplit(pilots.scores([_FRAILTY, *candidates], again=True), [1])
        evidence = min(evidence, _evidence(study, scores, frail), key=lambda each: each._excess)
    if not stated.open_partition:
        best = candidates[_best_with_clusters(scores)]
        return Choice([whole.settle(best)], [1.0], evidence)

    smooth = curved * (stated.flexible is not False) if stated.smooth is None else stated.smooth
    candidates[0] = Candidate(Settings(1, smooth=smooth, flexible=stated.flexible is not False))
    weights = _weigh(scores, evidence.strength, _needed(candidates, scores))
    members: list[Settings] = []
    totals = np.zeros(len(weights))
    for at in np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]:
        if (settings := whole.settle(candidates[at])) not in members:
            members.append(settings)
        totals[members.index(settings)] += weights[at]
    return Choice(members, totals[: len(members)].round(3).tolist(), evidence)


def _needed(candidates: Sequence[Candidate], scores: Floats) -> Integers:
    """Colours without densities mix far more slowly, so they must add to what the rest predict."""
    quick = [at for at, each in enumerate(candidates) if each.settings.densities or at == 0]
    loss = _stacked(scores).sum() - _stacked(scores[:, quick]).sum()
    return np.array(quick) if len(quick) > 1 and loss < _NOISE else np.arange(len(candidates))


def _weigh(scores: Floats, strength: float, kept: Integers) -> Floats:
    """Stack the few that matter, and give the regression what the evidence leaves in doubt."""
    while True:
        weights = stacking_weights(scores[:, kept])
        if weights.min() >= _LEAST_WEIGHT and len(kept) <= _MOST_MEMBERS:
            break
        kept = np.delete(kept, weights.argmin())
    weights = np.bincount(kept, weights, scores.shape[1]) * strength
    weights[1:][weights[1:] < _LEAST_WEIGHT] = 0.0
    weights[0] = 1 - weights[1:].sum()
    weights[0] *= weights[0] > 1e-6
    return weights


def _candidates(study: Study, stated: Settings, seed: int) -> Iterator[Candidate]:
    if stated.densities and not study.space.continuous.any():
        raise InputError("densities=True needs from 1 to 20 continuous covariates in the graph.")

    def completed(colours: int, coldness: float, neighbours: int, densities: bool) -> Settings:
        colours = stated.colours or colours
        return Settings(
            colours,
            stated.temperature or float(f"{critical_temperature(colours) / coldness:.3g}"),
            stated.neighbours or neighbours,
            stated.bandwidth or 1.0,
            stated.metric or {},
            densities,
            stated.smooth or [],
            bool(stated.flexible),
        )

    learning = stated.metric is None
    if stated.densities is not False and study.space.continuous.any():
        for size in starts.mixture_sizes(study, stated.colours, seed, bool(stated.densities)):
            # Densities do most of the work, so the graph need not be as cold. One colour is spare.
            for coldness, learnt in ((0.3, False), (1.0, learning)):
                yield Candidate(completed(size + 1, coldness, DEFAULT_NEIGHBOURS, True), learnt)
    if not stated.densities:
        for learnt, graph in itertools.product((False, learning), _PLAIN_GRAPHS):
            yield Candidate(completed(_PLAIN_COLOURS, *graph, False), learnt)
