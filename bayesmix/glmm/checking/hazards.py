"""Whether a survival model's hazard ratios are the same at all times."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesmix.arguments import generator
from bayesmix.arrays import Floats
from bayesmix.checks.directed.covariates import standardised
from bayesmix.checks.directed.trials import Repair, Trial
from bayesmix.checks.proportional_hazards import RiskSets, time_trends
from bayesmix.checks.replicates import choose_cases, spaced_draws
from bayesmix.data.design.censoring import Sets
from bayesmix.families.law import Law
from bayesmix.families.positive import Positive
from bayesmix.figures.misfits import Points, Sketch
from bayesmix.mixed.checking.search import Inspection
from bayesmix.mixed.model import MixedModel
from bayesmix.mixed.prediction import Predictions
from bayesmix.posterior.draws import blocks, count_draws

_MOST_TESTED = 50_000
_PERIODS = 5


def follow_up(model: MixedModel[Any]) -> tuple[Floats, Floats, Floats]:
    """Entries, exits and events. Tied events stand for periods, and count at their ends."""
    observed, sets = model.observed(), cast(Sets, model._parts.family.sets)
    entry, events = cast(Floats, observed.entry), cast(Floats, observed.events)
    return entry, np.where(events == 1, sets.high, sets.low), events


@dataclass(frozen=True, eq=False)
class Drift:
    """The test of Grambsch and Therneau, with the other terms at their posterior means."""

    table: pd.DataFrame
    sets: RiskSets
    columns: Floats
    predictor: Floats

    @classmethod
    def of(cls, model: MixedModel[Any], draws: xr.Dataset) -> "Drift | None":
        """None unless the model has hazard ratios, and the times of its events are known."""
        parts, observed = model._parts, model.observed()
        law, design = cast(Law, parts.family).base, parts.design
        terms = {name: at for name, at in design.fixed_terms.items() if name != "Intercept"}
        if not terms or observed.events is None or observed.bounds is not None:
            return None
        if not cast(Positive, law).proportional:
            return None
        rows, draws = (
            choose_cases(observed, _MOST_TESTED, generator(0)),
            spaced_draws(draws, 1, 100),
        )
        predictions = Predictions(parts, draws, None, "include", generator(0))
        (whole, offset), fixed = np.empty((2, len(rows))), design.rows.fixed[rows]
        for at in blocks(len(rows), count_draws(draws)):
            given = predictions.given(rows[at])
            factor = 1 if law.level else -given.own.get("shape", 1.0)
            rest = given.predictor - parts.mean.coefficients.value(draws, fixed[at])
            whole[at], offset[at] = ((x * factor).mean(axis=0) for x in (given.predictor, rest))
        strata = law._coding.strata
        codes = strata.codes(None)[rows] if strata else np.zeros(len(rows), np.int64)
        entry, time, event = (values[rows] for values in follow_up(model))
        sets = RiskSets(entry, time, event, codes)
        table = time_trends(sets, fixed, offset, terms)
        return None if table.empty else cls(table, sets, fixed, whole)

    def trials(self, inspection: Inspection) -> Iterator[Trial]:
        repairs = replace(inspection.repairs, family="cox")
        for x in inspection.covariates:
            if x.name not in self.table.index:
                continue
            finding = (
                f"The hazard ratio of {x.name} changes with time, so its coefficient is only an "
                "average over follow-up."
            )
            if x.labels or x.n_distinct < 5:
                repair = repairs.replacing(x, f"strata({x.text})")
                repair = Repair() if repair == repairs.adding(f"strata({x.text})") else repair
            else:
                repair = repairs.adding(f"strata({x.text} > mean({x.text}))")
            log_p = math.log(max(self.table["p"][x.name], 1e-300))
            sketch = partial(self._by_period, x.name, inspection.design.fixed_terms[x.name])
            yield Trial("interaction", f"{x.name}:time", log_p, finding, repair, sketch)

    def _by_period(self, name: str, at: Sequence[int]) -> Sketch:
        sets, columns = self.sets, standardised(self.columns[:, at])
        times = sets.time[sets.event == 1]
        edges = np.quantile(times, np.arange(1, _PERIODS) / _PERIODS)
        periods, found = np.searchsorted(edges, sets.time), []
        for period in np.unique(periods[sets.event == 1]):
            score, information = sets.moments(columns, self.predictor, 1.0 * (periods == period))
            middle = np.median(sets.time[(periods == period) & (sets.event == 1)])
            found.append((middle, score[1], np.maximum(np.diag(information[1]), 1e-9)))
        places, scores, weights = map(np.array, zip(*found, strict=True))
        worst = int((scores**2 / weights).sum(axis=0).argmax())
        reach = 1.96 / np.sqrt(weights[:, worst])
        points = Points(places, scores[:, worst] / weights[:, worst], -reach, reach)
        caption = f"The log hazard ratio of one SD of {name} in each period, less its average."
        return Sketch("Time", "Change in log hazard ratio", [points], caption)
