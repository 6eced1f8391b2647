"""The checks of a linear predictor, which every mixed model has."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.checks.directed import covariates as columns
from bayesmix.checks.directed import dependence, means
from bayesmix.checks.directed.covariates import Covariate
from bayesmix.checks.directed.outliers import outlier
from bayesmix.checks.directed.repairs import Repairs, is_level
from bayesmix.checks.directed.scores import Scores
from bayesmix.checks.directed.trials import Repair, Search, Trial
from bayesmix.checks.replicates import spaced_draws
from bayesmix.data.formula.syntax import Node, column_names
from bayesmix.data.table.columns import is_quantity
from bayesmix.mixed.checking.evidence import Evidence, Feature, gather
from bayesmix.mixed.prediction import MEAN, Predictions
from bayesmix.mixed.structure import Parts
from bayesmix.terms.groups import GroupEffects
from bayesmix.terms.series import Series


class Inspection:
    """One fit's checked rows, their covariates and their scores."""

    def __init__(
        self,
        parts: Parts,
        draws: xr.Dataset,
        further: pd.DataFrame,
        repairs: Repairs,
        rng: np.random.Generator,
    ) -> None:
        self.parts, self.draws, self.repairs, self.rng = parts, draws, repairs, rng
        design = self.design = parts.design
        codes = [own.codes for own in design.rows.groups if own.codes.ndim == 1]
        self.rows = rows = columns.checked_rows(len(design.kept), codes, rng)
        self.groups = columns.design_groups(design, rows)
        self.further = list(columns.table_covariates(further, rows))
        written = [piece.uses()[0] for piece in parts.mean.written]
        self._joined = [column_names(*nodes) for nodes in (*design.parsed.fixed, *written)]
        self.covariates = self._covariates([node for nodes in written for node in nodes])

    def _covariates(self, smoothed: Sequence[Node]) -> list[Covariate]:
        curved = set(column_names(*smoothed))
        found = [
            replace(x, flexible=bool(curved & set(column_names(x.node))))
            for x in columns.design_covariates(self.design, self.rows)
        ]
        for node in smoothed:
            if not set(column_names(node)) & set(column_names(*(x.node for x in found))):
                column = self.design.evaluate(node).iloc[self.rows]
                found.append(replace(Covariate.of(node, column), flexible=True))
        return [x for x in found if x.n_distinct > 1]

    def evidence(self, features: Mapping[str, Feature], name: str = MEAN) -> Evidence:
        return gather(self.parts, self.draws, name, self.rows, features, self.rng)

    def typical_predictor(self) -> Floats:
        """Without the groups' effects, which follow the rows' own noise."""
        few = spaced_draws(self.draws, 1, 60)
        found = Predictions(self.parts, few, None, "zero", generator(0)).predictor(self.rows)
        return np.asarray(found.mean(axis=0))

    def of_predictor(self, scores: Scores) -> Iterator[Trial]:
        covariates, groups, repairs = self.covariates, self.groups, self.repairs
        yield from means.curves(scores, covariates, repairs)
        yield from means.interactions(scores, covariates, repairs, self._joined)
        yield from means.between(scores, covariates, groups, repairs)
        yield from means.omitted(scores, self.further, repairs)
        if self.parts.family.weights is not None:
            return  # A weighted row stands for cases whose own products are unknown.
        yield from dependence.slopes(scores, covariates, groups, repairs)
        yield from dependence.omitted_groups(scores, self.further, repairs)
        timed = any(isinstance(piece, Series) for piece in self.parts.mean.pieces)
        if not timed and self.parts.family.kind != "survival":
            yield from dependence.serial(scores, self._times(), groups, repairs)

    def _times(self) -> list[Covariate]:
        parsed, kept = self.design.parsed, self.design.kept
        names = column_names(*parsed.predictors(), *(x.node for x in self.covariates))
        own = [name for name in names if name in kept and is_quantity(kept[name])]
        return [*columns.table_covariates(kept[own], self.rows), *self.further]

    def outliers(self) -> Iterator[Trial]:
        fixed = self.design.rows.fixed[self.rows]
        for term in self.parts.mean.terms:
            if not isinstance(term, GroupEffects) or not term.independent:
                continue
            group = next((x for x in self.groups if x.name == term.group), None)
            if group is None or term.terms[0] != "Intercept":
                continue
            line = columns.standardised(fixed)
            within = (line - group.means(line)[group.codes]).std(axis=0)
            sds = np.linalg.norm(term.covariance_root(self.draws)[:, 0], axis=-1)
            describe = partial(self._level, term, group.nodes)
            yield from outlier(
                self.draws,
                term.variable,
                sds,
                0,
                term.group,
                describe,
                int((within < 1e-6).sum()),
                self.rng,
            )

    def _level(self, term: GroupEffects, nodes: Sequence[Node], number: int) -> tuple[str, Repair]:
        level: Any = term.levels[number]
        pairs = zip(nodes, level if len(nodes) > 1 else [level], strict=True)
        tests = [is_level(node, value) for node, value in pairs]
        repair = self.repairs.adding(f"I({' & '.join(tests)})") if all(tests) else Repair()
        return f"{term.group} = {term.level_labels[number]}", repair

    def found(self, trials: Sequence[Trial]) -> Search:
        return Search(trials, len(self.rows), len(self.design.kept))


def strongest(searches: Sequence[Sequence[Trial]]) -> list[Trial]:
    """One trial of each kind from those of several predictors that share a formula."""
    best: dict[tuple[str, str], Trial] = {}
    for trial in sorted((x for own in searches for x in own), key=lambda x: x.log_p):
        allowed = min(0.0, trial.log_p + math.log(len(searches)))
        best.setdefault((trial.check, trial.variable), replace(trial, log_p=allowed))
    return list(best.values())
