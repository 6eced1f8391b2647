"""A short rule in the covariates for each cluster, and each cluster's Kaplan–Meier curve."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier

from bayesmix.arrays import Floats, Integers
from bayesmix.checks.kaplan_meier import KaplanMeier, kaplan_meier
from bayesmix.coxpotts.study import Study

_MOST_CONDITIONS = 4
# A further condition must raise the harmonic mean of purity and coverage by this much.
_PRICE = 0.02
_LEVEL = re.compile(r"(?:C\((.+)\)|(.+))\[(?:T\.)?(.*)\]")

Rule = tuple[tuple[int, bool, float], ...]
"""Each condition is a column, whether it lies above, and the limit."""


def _short_between(low: float, high: float) -> float:
    """The shortest number that is at least `low`, and below `high`."""
    for digits in range(1, 17):
        for value in (float(f"{x:.{digits}g}") for x in ((low + high) / 2, low)):
            if low <= value < high:
                return value
    return low


def _paths(values: Floats, member: np.ndarray) -> Iterator[Rule]:
    """To every node of a small tree. It is grown on ranks, so that no unit or origin matters."""
    distinct, ranks = zip(*(np.unique(x, return_inverse=True) for x in values.T), strict=True)
    grower = DecisionTreeClassifier(max_depth=_MOST_CONDITIONS, random_state=0)
    tree, waiting = grower.fit(np.transpose(ranks), member).tree_, list[tuple[int, Rule]]([(0, ())])
    for node, rule in waiting:
        if (j := tree.feature[node]) >= 0:
            at = int(tree.threshold[node])
            limit = _short_between(*distinct[j][at : at + 2])
            for child, above in (
                (tree.children_left[node], False),
                (tree.children_right[node], True),
            ):
                rest = tuple(each for each in rule if each[:2] != (j, above))
                waiting.append((child, (*rest, (j, above, limit))))
                yield waiting[-1][1]


def _holds(rule: Rule, values: Floats) -> np.ndarray:
    return np.all([(values[:, j] > limit) == above for j, above, limit in rule], axis=0)


def _words(label: str, above: bool, limit: float, values: Floats) -> str:
    if len(distinct := np.unique(values)) != 2:
        return f"{label} {'>' if above else '<='} {limit:.15g}"
    if ":" not in label and (level := _LEVEL.fullmatch(label)):
        return f"{level[1] or level[2]} is {'' if above else 'not '}{level[3]}"
    return f"{label} = {distinct[int(above)]:.15g}"


def cluster_rules(study: Study, cluster: Integers) -> pd.DataFrame:
    design = study.space.design
    labels, values = design.fixed_labels, design.rows.fixed
    found, claimed = [], []
    for number in range(int(cluster.max()) + 1):
        member, best = cluster == number, (-1.0, "everyone", np.ones(len(cluster), bool))
        for rule in _paths(values, member):
            holds = _holds(rule, values)
            score = 2 * (holds & member).sum() / (holds.sum() + member.sum()) - _PRICE * len(rule)
            if score > best[0]:
                words = (_words(labels[j], up, at, values[:, j]) for j, up, at in sorted(rule))
                best = score, " and ".join(words), holds
        both = (best[2] & member).sum()
        found.append((best[1], member.sum(), both / best[2].sum(), both / member.sum()))
        claimed.append(best[2])
    table = pd.DataFrame(found, columns=["rule", "rows", "purity", "coverage"])
    own = np.array(claimed)[cluster, np.arange(len(cluster))]
    table.attrs["agreement"] = float(np.mean(own & (np.sum(claimed, axis=0) == 1)))
    return table.rename_axis("cluster")


def cluster_curves(study: Study, cluster: Integers) -> list[KaplanMeier]:
    cohort = study.cohort
    entry, time, event = cohort.exits.entry, cohort.exits.high, cohort.event
    return [
        kaplan_meier(entry[own], time[own], event[own])
        for own in cluster == np.arange(cluster.max() + 1)[:, None]
    ]
