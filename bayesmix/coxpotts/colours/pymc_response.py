"""The distribution of follow-up in PyMC."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels.hazards import LOG_ZERO


class FollowUp:
    """Methods take log rates and log shapes as (row, interval), for the standard unit of time."""

    def __init__(self, cohort: Cohort, starts: Floats) -> None:
        self._unit, self._event, self._shares = cohort.unit, cohort.event, cohort.exits.shares
        self._from_recorded = cohort.exits.times - cohort.time[:, None]
        self._starts, self._ends = starts, np.r_[starts[1:], np.inf]
        self._entry, self._entropy = cohort.exits.entry, cohort.exits.entropy
        self._first = np.clip(self._entry[:, None], self._starts, self._ends)

    def log_likelihood(self, time: Any, log_rate: Any, log_shape: Any) -> Any:
        """Each row's, with its own entry and status, and averaged over its period if rounded."""
        # The axes are (row, node, interval).
        exits = (pt.as_tensor(time)[:, None] + self._from_recorded)[..., None]
        log_rate, log_shape, first = (each[:, None] for each in (log_rate, log_shape, self._first))
        last, shape = pt.minimum(exits, self._ends), pt.exp(log_shape)
        log_first = np.log(first / self._unit, out=np.full(first.shape, LOG_ZERO), where=first > 0)
        followed = last > first
        stop = pt.log(pt.switch(followed, last / self._unit, 1.0))
        start = pt.switch(followed, log_first, 0.0)
        spent = -pt.exp(log_rate + shape * stop) * pt.expm1(shape * (start - stop))
        ended = self._event[:, None, None] * (followed & (exits <= self._ends))
        terms = ended * (log_rate + log_shape + (shape - 1) * stop - np.log(self._unit)) - spent
        return (terms.sum(axis=2) * self._shares).sum(axis=1) + self._entropy

    def event_times(self, log_rate: Any, log_shape: Any, size: Any) -> Any:
        """Of rows alive at entry, neither censored nor rounded."""
        rate, shape = pt.exp(log_rate), pt.exp(log_shape)
        begun = (self._first / self._unit) ** shape
        whole = rate[:, :-1] * ((self._ends[:-1] / self._unit) ** shape[:, :-1] - begun[:, :-1])
        before = whole @ np.triu(np.ones((len(self._ends), len(self._ends))), 1)[:-1]
        left = pt.maximum(pm.Exponential.dist(1.0, size=size)[..., None] - before, 0.0)
        reached = pt.minimum(self._unit * (begun + left / rate) ** (1 / shape), self._ends)
        return self._entry + pt.switch(left > 0, reached - self._first, 0.0).sum(axis=-1)
