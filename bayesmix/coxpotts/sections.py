"""The parts of the report that only a survival model has."""

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.checks.replicates import spaced_draws
from bayesmix.checks.survival_curves import MOST_DRAWS, MOST_ROWS, Calibration, FittedLaws
from bayesmix.coxpotts import figures, profiles, rules
from bayesmix.coxpotts.engine import SurvivalModel
from bayesmix.coxpotts.laws import THETA
from bayesmix.coxpotts.left_out import cluster_evidence
from bayesmix.coxpotts.partition import PointPartition, point_partition
from bayesmix.coxpotts.study import Study
from bayesmix.posterior.draws import count_draws
from bayesmix.posterior.protocol import Panel
from bayesmix.report.survival_panels import curve_panels, four_figures


def survival_sections(model: SurvivalModel, draws: xr.Dataset) -> list[Panel]:
    """The evidence for clusters, what they are like, and checks of the survival curves."""
    study, sections, clustered = model._study, [], False
    if draws[THETA].shape[2] > 1 or model._engine.evidence is not None:
        evidence = cluster_evidence(model, draws)
        clustered = evidence.supported and draws[THETA].shape[2] > 1
        rule = (
            "The regression has curved effects, a baseline that can bend, and effects that can "
            "change with time. Clusters count only if they gain more than 4, and more than twice "
            "the standard error."
        )
        sections.append(Panel("Are there clusters?", f"{evidence} {rule}"))
    found = point_partition(draws, clustered)
    if found.cluster.any():
        sections += _cluster_sections(study, found)
    return [
        *sections,
        *_hazard_ratios(study, found),
        *curve_panels(calibration(model, draws), model.observed()),
    ]


def _cluster_sections(study: Study, found: PointPartition) -> list[Panel]:
    table = profiles.cluster_profiles(study, found)
    shown = table.map(four_figures).T.rename_axis(columns=None).add_prefix("Cluster ")
    described = rules.cluster_rules(study, found.cluster)
    return [
        Panel(
            "Who is in each cluster",
            "Purity is the share of the patients who meet a rule that are in its cluster, and "
            "coverage is the share of the cluster who meet it. The rules place "
            f"{described.attrs['agreement']:.0%} of all patients in their own cluster alone.",
            table=described.round(2).rename(index="Cluster {}".format).rename_axis(None),
        ),
        Panel(
            "Survival in each cluster",
            "Kaplan–Meier curves. Outcomes helped to form the clusters, so these differ more than "
            "they would in new patients.",
            figures.cluster_curves(rules.cluster_curves(study, found.cluster)),
        ),
        Panel(
            "Map of the clusters",
            "Patients, or a sample of them, on the covariates that best separate the clusters. "
            "The paler a point, the less certain its cluster. Covariates with few values are "
            "jittered. Clusters that overlap here may differ in other covariates.",
            figures.cluster_map(study, found),
        ),
        Panel(
            "Cluster profiles",
            "The rate is events for each unit of follow-up, and certainty is the share of draws "
            "that agree on a patient's cluster. Outcomes helped to form the clusters, so their "
            "crude rates differ more than they would in new patients.",
            table=shown,
        ),
    ]


def _hazard_ratios(study: Study, found: PointPartition) -> list[Panel]:
    ratios = profiles.hazard_ratios(study, found, 0.95)
    if ratios.empty:
        return []
    cells = [
        "{:#.4g} ({:#.4g} to {:#.4g})".format(*row)
        for row in ratios[["mean", "lower", "upper"]].to_numpy()
    ]
    terms, several = list(study.cohort.labels), found.cluster.any()
    columns = {
        f"Cluster {number}" if several else "All patients": cells[first : first + len(terms)]
        for number, first in enumerate(range(0, len(cells), len(terms)))
    }
    text = (
        "The factor by which one more unit of a covariate multiplies the hazard: posterior mean "
        "and 95% interval."
    )
    return [Panel("Hazard ratios", text, table=pd.DataFrame(columns, terms))]


def calibration(model: SurvivalModel, draws: xr.Dataset) -> Calibration:
    study, draws = model._study, spaced_draws(draws, 1, MOST_DRAWS)
    laws, cohort = model.predictive(draws, None, "include", generator(0)).left_out, study.cohort
    fitted = FittedLaws(lambda rows: laws.follow_up(rows)[1], laws.since_entry, laws.curve)
    follow_up = cohort.exits.entry, cohort.exits.high, cohort.event
    return Calibration(fitted, count_draws(draws), np.sort(study.order[:MOST_ROWS]), follow_up)
