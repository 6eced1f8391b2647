"""The results of a Cox–Potts model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, generator
from bayesmix.arrays import Seed
from bayesmix.checks.importance import LEAST_DRAWS
from bayesmix.coxpotts import profiles, rules
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.coxpotts.evidence import CANNOT_TELL, NO_CLUSTERS, ClusterEvidence
from bayesmix.coxpotts.laws import THETA, Laws, Predictions
from bayesmix.coxpotts.left_out import cluster_evidence
from bayesmix.coxpotts.partition import PointPartition, point_partition
from bayesmix.errors import warn
from bayesmix.posterior.draws import blocks, count_draws
from bayesmix.posterior.prediction import check_effects
from bayesmix.posterior.protocol import Description, Effects
from bayesmix.results.survival import SurvivalMethods


class CoxPottsFit(SurvivalMethods):
    """The posterior of a `CoxPotts` model.

    Curves and times are summarised over at most 1,000 evenly spaced draws. Every row is
    treated as a new patient, placed among the clusters by its covariates alone.
    """

    model: SurvivalModel

    def _predictions(self, new: Any) -> Predictions:
        return self.model.predictive(self._draws, new, "include", generator(0))

    def _laws(self, new: Any, effects: Effects, seed: Seed) -> tuple["pd.Index[Any]", Laws, int]:
        check_effects(effects)
        predictions = self._predictions(new)
        return predictions.index, predictions.as_new, self._draws[THETA].shape[2]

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
        of = "mean_before" if given_event else "restricted"
        return self._before(horizon, of, new, effects, seed, prob, progress)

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
