"""The priors of a bond component's parameters, on standardised covariates and time."""

import math
from collections.abc import Mapping
from copy import copy
from numbers import Real

import numpy as np

from bayesmix.arguments import positive_number
from bayesmix.arrays import Floats
from bayesmix.coxpotts.cohort import Cohort
from bayesmix.coxpotts.kernels.bond_prior import FusedPrior
from bayesmix.coxpotts.kernels.hazards import LOG_ZERO, Bounds
from bayesmix.data.table.columns import in_days
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.errors import InputError
from bayesmix.priors.laws import Prior, parse_prior

_LASSO = {"lasso[rate]": Prior("Gamma", (2.0, 2.0)), "lasso[shape]": Prior("Gamma", (5.0, 5.0))}
_BETA = Prior("Normal", (0.0, 0.5))
_PSEUDO_SHARE = 0.01
_NOTABLE_SHRINKAGE = 0.2


def fused_constant(n_intervals: int) -> float:
    """K_J: one over the integral of exp(-v_1 - sum |v_j - v_(j-1)|) over positive v."""
    return float(2**n_intervals / math.comb(2 * n_intervals, n_intervals))


class BondPriors:
    """The fused lasso, a normal prior on the coefficients, and the pseudo-events."""

    def __init__(
        self,
        cohort: Cohort,
        stated: Mapping[str, str],
        pseudo_weight: float | None = None,
        pseudo_time: float | None = None,
    ) -> None:
        self._cohort = cohort
        self._lasso = dict(list(_LASSO.items())[: 1 + cohort.weibull])
        self._coefficients: dict[str, Prior] = {}
        keys = [*self._lasso, *["beta"] * bool(cohort.labels), *cohort.labels]
        for key, text in stated.items():
            if key not in keys:
                hint = suggestion(key, keys) or f" This model takes {listing(keys, 30)}."
                raise InputError(f"The bond model has no prior named {key!r}.{hint}")
            prior, form = parse_prior(text, key), self._lasso.get(key, _BETA)
            if prior.name != form.name or (form is _BETA and prior.arguments[0] != 0):
                raise InputError(f"The prior of {key} must be one like {form}, not {prior}.")
            (self._coefficients if form is _BETA else self._lasso)[key] = prior
        first_cut = cohort.cuts.min(initial=np.inf)
        self.pseudo_time = float(min(cohort.unit, first_cut))
        if pseudo_time is not None:
            self.pseudo_time = positive_number("pseudo_time", in_days(pseudo_time))
        if self.pseudo_time > first_cut:
            raise InputError(f"pseudo_time cannot be later than the first cut, {first_cut:g}.")
        if pseudo_weight is None:
            early = cohort.event * (cohort.exits.mean <= first_cut)
            pseudo_weight = _PSEUDO_SHARE * float(early.mean())
        number = isinstance(pseudo_weight, Real) and not isinstance(pseudo_weight, bool)
        if not (number and 0 <= pseudo_weight <= 1):
            raise InputError(f"pseudo_weight must be a number from 0 to 1, not {pseudo_weight!r}.")
        self.pseudo_weight = float(pseudo_weight)

    def for_cohort(self, cohort: Cohort) -> "BondPriors":
        other = copy(self)
        other._cohort = cohort
        return other

    def fused(self) -> FusedPrior:
        cohort, n = self._cohort, self._cohort.n_intervals
        scale = np.full(len(cohort.labels), _BETA.arguments[1])
        for j, label in enumerate(cohort.labels):
            # A stated prior on coefficients is on the data's own scale.
            if prior := self._coefficients.get(label, self._coefficients.get("beta")):
                scale[j] = prior.arguments[1] * cohort.spread[j]
        power, rate = np.array([prior.arguments for prior in self._lasso.values()], float).T.copy()
        log_constant = sum(
            math.log(fused_constant(n)) + p * math.log(q) + math.lgamma(n + p) - math.lgamma(p)
            for p, q in zip(power, rate, strict=True)
        ) - np.sum(np.log(scale * math.sqrt(2 * math.pi)))
        return FusedPrior(n, power, rate, scale, float(log_constant))

    def episodes(self) -> tuple[Floats, Bounds]:
        """`Component.source` and `Component.episode`: follow-up, and each row's pseudo-event."""
        cohort, n_rows = self._cohort, len(self._cohort.time)
        table, row, bounds = cohort.episodes
        interval, places = (
            np.repeat(np.arange(cohort.n_intervals), np.diff(bounds)),
            np.arange(len(row)),
        )
        # A spread event has several episodes in one interval, which follow one another.
        key = interval * n_rows + row
        layer = places - np.searchsorted(key, key)
        depth = layer.max() + 1
        columns = np.full((1 + cohort.n_intervals * depth, n_rows), -1, np.int64)
        columns[1 + interval * depth + layer, row] = places
        if not self.pseudo_weight:
            return table, columns
        columns[0] = len(row) + np.arange(n_rows)
        covariates, offset = cohort.standardise(cohort.design.rows)
        # A fraction of an event, with that fraction of the hazard, is a weighted event up to
        # a constant that no partition changes.
        shared = [LOG_ZERO, math.log(self.pseudo_time / cohort.unit), self.pseudo_weight]
        offset = offset + math.log(self.pseudo_weight)
        pseudo = np.vstack([np.outer(shared, np.ones(n_rows)), offset, covariates.T])
        return np.ascontiguousarray(np.hstack([table, pseudo])), columns

    def shrinkage_note(self, partitions: np.ndarray) -> list[str]:
        """Say if clusters are too small for the data to decide their coefficients."""
        events = np.array([np.bincount(each, self._cohort.event)[each] for each in partitions])
        # An event adds about 1 to the precision of a standardised coefficient.
        pull = 1 / (1 + events * self.fused().beta_scale.max(initial=0.0) ** 2)
        if not self._cohort.labels or pull.mean() < _NOTABLE_SHRINKAGE:
            return []
        note = (
            "Many patients are in clusters with few events, whose coefficients stay near the "
            "prior's zero. The hazard ratios are therefore closer to 1 than Cox's. For those of "
            'the whole cohort, use partition="colours".'
        )
        return [note]

    def describe(self) -> dict[str, str]:
        described = {
            key: f"{prior}: penalty of the fused lasso" for key, prior in self._lasso.items()
        }
        if self._cohort.labels:
            described["beta"] = f"{_BETA}: log hazard ratio for one SD"
        for key, prior in self._coefficients.items():
            described[key] = f"{prior}: log hazard ratio for one unit"
        if self.pseudo_weight:
            described["pseudo-events"] = (
                f"{self.pseudo_weight:.3g} for each row, at time {self.pseudo_time:.4g}"
            )
        return described
