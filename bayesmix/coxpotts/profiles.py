"""Tables that describe the clusters of a point partition."""

import numpy as np
import pandas as pd

from bayesmix.coxpotts.partition import PointPartition
from bayesmix.coxpotts.study import Study
from bayesmix.posterior.draws import INTERVAL_COLUMNS, summarise


def cluster_profiles(study: Study, found: PointPartition) -> pd.DataFrame:
    """Each cluster's size, events and mean covariates."""
    cohort, cluster = study.cohort, pd.Index(found.cluster, name="cluster")
    covariates = {
        label: column
        for design in (cohort.design, study.space.design)
        for label, column in zip(design.fixed_labels, design.rows.fixed.T, strict=True)
        if np.ptp(column)
    }
    exposure = cohort.exits.mean - cohort.exits.entry
    columns = {"rows": 1, "events": cohort.event.astype(int), "rate": exposure}
    table = pd.DataFrame(columns | {"certainty": found.certainty}, cluster).groupby("cluster").sum()
    table["rate"] = table["events"] / table["rate"]
    table["certainty"] /= table["rows"]
    means = pd.DataFrame(covariates, cluster).groupby("cluster").mean()
    return table.join(means.add_prefix("mean(").add_suffix(")"))


def hazard_ratios(study: Study, found: PointPartition, prob: float) -> pd.DataFrame:
    """The hazard ratio for one unit of each covariate, in each cluster."""
    beta = study.cohort.natural(found.theta)[2]
    index = pd.MultiIndex.from_product(
        [range(beta.shape[1]), list(study.cohort.labels)], names=["cluster", "term"]
    )
    with np.errstate(over="ignore"):
        values = summarise(np.exp(beta).reshape(len(beta), -1), prob)
    table = pd.DataFrame(values, index, INTERVAL_COLUMNS)
    table.attrs["prob"] = prob
    return table
