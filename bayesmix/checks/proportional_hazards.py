"""Whether hazard ratios change with time: the score test of Grambsch and Therneau (1994)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.kaplan_meier import kaplan_meier

_NEWTON_STEPS = 12


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Rows of follow-up, each at risk in (entry, time] within its stratum."""

    entry: Floats
    time: Floats
    event: Floats
    stratum: Integers

    def moments(self, columns: Floats, predictor: Floats, clock: Floats) -> tuple[Floats, Floats]:
        """Breslow's score, times each row's clock to the powers 0 and 1, and the information,
        times its powers 0 to 2."""
        size = columns.shape[1]
        score, information = np.zeros((2, size)), np.zeros((3, size, size))
        for rows in (np.flatnonzero(self.stratum == s) for s in np.unique(self.stratum)):
            x, risk, died = (
                columns[rows],
                np.exp(predictor[rows] - predictor[rows].max()),
                self.event[rows] == 1,
            )
            times, first, counts = np.unique(
                self.time[rows][died], return_index=True, return_counts=True
            )
            begin, end = (
                np.searchsorted(times, at[rows], side="right") for at in (self.entry, self.time)
            )
            changes = np.zeros((len(times) + 1, size + 1))
            for at, sign in ((end, 1), (begin, -1)):
                np.add.at(changes, at, sign * risk[:, None] * np.column_stack([np.ones(len(x)), x]))
            sums = np.cumsum(changes[::-1], axis=0)[::-1][1:]
            total = np.maximum(sums[:, 0], 1e-300)
            means, ticks = sums[:, 1:] / total[:, None], clock[rows][died][first]
            for power in range(3):
                weight = counts * ticks**power
                spent = np.append(0.0, np.cumsum(weight / total))
                information[power] += (x.T * (risk * (spent[end] - spent[begin]))) @ x - (
                    means.T * weight
                ) @ means
                if power < 2:
                    score[power] += clock[rows][died] ** power @ x[died] - weight @ means
        return score, information


def time_trends(
    sets: RiskSets, columns: Floats, offset: Floats, terms: Mapping[str, Sequence[int]]
) -> pd.DataFrame:
    """For each term, a test that its log hazard ratios are constant, against a trend in the
    share who have had the event."""
    columns = (columns - columns.mean(axis=0)) / np.maximum(columns.std(axis=0), 1e-300)
    curve = kaplan_meier(sets.entry, sets.time, sets.event)
    clock = 1 - curve.survival[np.maximum(np.searchsorted(curve.times, sets.time) - 1, 0)]
    clock, beta = clock - clock[sets.event == 1].mean(), np.zeros(columns.shape[1])
    for _ in range(_NEWTON_STEPS):
        score, information = sets.moments(columns, offset + columns @ beta, clock)
        inverse = np.linalg.pinv(information[0], 1e-9, hermitian=True)
        if (size := np.abs(step := inverse @ score[0]).max()) < 1e-7:
            break
        beta += step / max(size, 1.0)
    score = score[1] - information[1] @ step
    variance, rows = information[2] - information[1] @ inverse @ information[1], {}
    for name, at in terms.items():
        values, axes = np.linalg.eigh(variance[np.ix_(at, at)])
        if count := int((used := values > 1e-6).sum()):
            statistic = float(np.sum((score[list(at)] @ axes[:, used]) ** 2 / values[used]))
            rows[name] = statistic, count, stats.chi2.sf(statistic, count)
    return pd.DataFrame(list(rows.values()), list(rows), ["chi-squared", "df", "p"])
