"""The results of a Cox–Potts model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import check_probability, generator, positive_number
from bayesmix.arrays import Floats, Integers, Seed
from bayesmix.checks.importance import LEAST_DRAWS
from bayesmix.checks.replicates import spaced_draws
from bayesmix.coxpotts import profiles, rules
from bayesmix.coxpotts.cohort import in_days
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.coxpotts.evidence import CANNOT_TELL, NO_CLUSTERS, ClusterEvidence
from bayesmix.coxpotts.laws import THETA, Laws, Predictions
from bayesmix.coxpotts.left_out import cluster_evidence
from bayesmix.coxpotts.partition import PointPartition, point_partition
from bayesmix.errors import InputError, warn
from bayesmix.posterior.draws import INTERVAL_COLUMNS, blocks, count_draws, summarise
from bayesmix.posterior.prediction import check_effects
from bayesmix.posterior.protocol import Description, Effects
from bayesmix.results.fit import Fit


class CoxPottsFit(Fit):
    """The posterior of a `CoxPotts` model.

    Curves and times are summarised over at most 1,000 evenly spaced draws. Every row is
    treated as a new patient, placed among the clusters by its covariates alone.
    """

    model: SurvivalModel

    @cached_property
    def _draws(self) -> xr.Dataset:
        return spaced_draws(self.prediction_draws, 1)

    def _predictions(self, new: Any) -> Predictions:
        return self.model.predictive(self._draws, new, "include", generator(0))

    def _by_row(
        self, new: Any, width: int, compute: Callable[[Laws, Integers], Floats], progress: bool
    ) -> tuple["pd.Index[Any]", Floats]:
        """Stack the results for blocks of rows, each of which holds `width` values a draw."""
        predictions = self._predictions(new)
        per_row = count_draws(self._draws) * max(width, self._draws[THETA].shape[2]) // 4
        parts = [
            compute(predictions.as_new, rows)
            for rows in blocks(len(predictions.index), per_row, "Predicting", progress)
        ]
        return predictions.index, np.concatenate(parts) if parts else np.empty(0)

    def _times_table(
        self, new: Any, of: Callable[[Laws, Integers], Floats], prob: float, progress: bool
    ) -> pd.DataFrame:
        check_probability(prob)
        index, values = self._by_row(
            new, 1, lambda laws, rows: summarise(of(laws, rows), prob), progress
        )
        table = pd.DataFrame(values.reshape(-1, len(INTERVAL_COLUMNS)), index, INTERVAL_COLUMNS)
        table.attrs["prob"] = prob
        return table

    def _curves(
        self, new: Any, times: Any, hazard: bool, statistic: str, prob: float, progress: bool
    ) -> pd.DataFrame:
        check_probability(prob)
        if statistic not in INTERVAL_COLUMNS:
            raise InputError(f"statistic must be one of {INTERVAL_COLUMNS}, not {statistic!r}.")
        columns = self._time_points(times)
        points = columns.to_numpy(float)

        def compute(laws: Laws, rows: Integers) -> Floats:
            values = laws.curve(rows, points, hazard).reshape(count_draws(self._draws), -1)
            if statistic == "mean":
                return np.asarray(values.mean(axis=0))
            return summarise(values, prob)[:, INTERVAL_COLUMNS.index(statistic)]

        index, values = self._by_row(new, len(points), compute, progress)
        return pd.DataFrame(values.reshape(len(index), len(points)), index, columns)

    def _time_points(self, times: Any) -> "pd.Index[Any]":
        if times is None:
            times = np.linspace(0, self.model.observed().values.max(), 51)[1:]
        points = np.atleast_1d(np.asarray(in_days(times)))
        if points.ndim > 1 or points.dtype.kind not in "iuf":
            raise InputError(f"times must be a list of numbers, not {times!r}.")
        if (bad := ~(np.isfinite(points) & (points >= 0))).any():
            raise InputError(f"times must be finite and not negative, unlike {points[bad][0]}.")
        index: pd.Index[Any] = pd.Index(points, name="time")
        return index

    def survival(
        self,
        new: pd.DataFrame | None = None,
        times: Any = None,
        *,
        statistic: str = "mean",
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Tabulate the chance of surviving beyond each time, as rows by times.

        `statistic` is the posterior's "mean" or "sd", or the "lower" or "upper" end of its
        equal-tailed interval of mass `prob`. By default there are 50 times across follow-up.
        """
        return self._curves(new, times, False, statistic, prob, progress)

    def hazard(
        self,
        new: pd.DataFrame | None = None,
        times: Any = None,
        *,
        statistic: str = "mean",
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Tabulate the hazard among those still alive. Arguments are those of `survival`."""
        return self._curves(new, times, True, statistic, prob, progress)

    def median(
        self, new: pd.DataFrame | None = None, *, prob: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """Summarise each row's median survival time. Beyond follow-up it is an extrapolation."""
        return self._times_table(new, Laws.median, prob, progress)

    def predict(
        self,
        new: pd.DataFrame | None = None,
        seed: Seed = None,
        *,
        horizon: float | None = None,
        given_event: bool = False,
        effects: Effects = "include",
        prob: float = 0.95,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Summarise each row's mean survival time, restricted to `horizon`.

        The horizon defaults to the longest follow-up, and is kept in `.attrs`. Nothing is
        random and there are no groups, so `seed` and `effects` change nothing. With `given_event`,
        it is the mean among those whose event comes by the horizon: E[T | T <= horizon].
        """
        check_effects(effects)
        longest = self.model.observed().values.max()
        limit = positive_number("horizon", longest if horizon is None else in_days(horizon))
        mean = partial(Laws.mean_before if given_event else Laws.restricted, horizon=limit)
        table = self._times_table(new, mean, prob, progress)
        table.attrs["horizon"] = limit
        return table

    def residuals(self, *, progress: bool = True) -> "pd.Series[float]":
        """Compute (event - H) / sqrt(H), where H is the row's expected number of events."""
        predictions, cohort = self._predictions(None), self.model._study.cohort
        spent = np.empty(len(cohort.time))
        for rows in blocks(len(spent), 4 * count_draws(self._draws), "Residuals", progress):
            spent[rows] = np.maximum(-predictions.left_out.follow_up(rows)[0].mean(axis=0), 1e-300)
        return pd.Series(
            (cohort.event - spent) / np.sqrt(spent), predictions.index, name="residual"
        )

    @cached_property
    def evidence(self) -> ClusterEvidence:
        """Whether clusters predict left-out patients better than one flexible regression."""
        return cluster_evidence(self.model, self.prediction_draws)

    @property
    def verdict(self) -> str | None:
        """`evidence` in words. None if one colour was stated."""
        if self.model._engine.evidence is not None:
            return str(self.evidence)
        if self._draws[THETA].shape[2] == 1:
            return None
        if count_draws(self._draws) < LEAST_DRAWS:
            return f"Judging whether there are clusters needs at least {LEAST_DRAWS} stored draws."
        return str(self.evidence)

    @cached_property
    def _point(self) -> PointPartition:
        several = self._draws[THETA].shape[2] > 1
        return point_partition(self.prediction_draws, several and self.evidence.supported)

    def partition(self) -> pd.DataFrame:
        """Give each fitted row's `cluster`, numbered from the largest, and its `certainty`.

        Without evidence of clusters, it warns and puts every row in cluster 0.
        """
        if self.verdict and self.verdict.startswith((NO_CLUSTERS, CANNOT_TELL)):
            warn(self.verdict)
        columns = {"cluster": self._point.cluster, "certainty": self._point.certainty}
        return pd.DataFrame(columns, self.model._study.cohort.design.rows.index)

    def profiles(self) -> pd.DataFrame:
        """Describe each cluster: rows, events, crude rate, certainty and mean covariates."""
        return profiles.cluster_profiles(self.model._study, self._point)

    def rules(self) -> pd.DataFrame:
        """Give each cluster a `rule` of at most four conditions on the covariates.

        `purity` is the share of the patients who meet it that are in the cluster, and `coverage`
        the share of the cluster who meet it. `.attrs["agreement"]` is the share of all patients
        who meet their own cluster's rule and no other.
        """
        return rules.cluster_rules(self.model._study, self._point.cluster)

    def kaplan_meier(self) -> pd.DataFrame:
        """Tabulate each cluster's Kaplan–Meier `survival`, with a 95% interval, by time.

        Outcomes helped to form the clusters, so the curves differ more than new patients' would.
        """
        curves = rules.cluster_curves(self.model._study, self._point.cluster)
        tables = [pd.DataFrame(vars(curve)).set_index("times") for curve in curves]
        return pd.concat(dict(enumerate(tables)), names=["cluster", "time"])

    def hazard_ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Summarise the hazard ratio for one unit of each covariate, by cluster and term."""
        check_probability(prob)
        return profiles.hazard_ratios(self.model._study, self._point, prob)

    def _description(self) -> Description:
        description = super()._description()
        if self.verdict is None or self.verdict in self.notes:
            return description
        return replace(description, facts={**description.facts, "Clusters": self.verdict})
