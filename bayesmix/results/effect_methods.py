"""The methods of `Fit` that put effects on the response's scale."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, recorded_seed
from bayesmix.arrays import Seed
from bayesmix.checks import effects as tables
from bayesmix.checks.averages import Averages
from bayesmix.checks.hypotheses import hypothesis_table
from bayesmix.posterior.categories import by_category
from bayesmix.posterior.draws import count_draws, parameter_draws
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.protocol import Effects


class EffectMethods(Posterior):
    """Each result is a data frame that `bayesmix.plot_effects` can draw."""

    def ratios(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate odds, rate or hazard ratios, as `median lower upper kind`.

        Each is for one unit of its column, within a group and with the other columns held fixed.
        """
        check_probability(prob)
        labels, values = parameter_draws(self.model, self.posterior)
        levels = [0.5, (1 - prob) / 2, (1 + prob) / 2]
        logs = np.quantile(values.reshape(-1, count_draws(self.posterior)), levels, axis=1).T
        table = pd.DataFrame(logs, pd.Index(labels, name="parameter"), ["median", "lower", "upper"])
        return tables.ratio_table(self.model, table, prob)

    def predict_grid(
        self,
        variables: str | Sequence[str] | Mapping[str, Any],
        new: pd.DataFrame | None = None,
        *,
        by: str | None = None,
        effects: Effects = "include",
        prob: float = 0.95,
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Average the expected response over rows, with some columns set to each cell of a grid.

        Parameters
        ----------
        variables : str, list of str, or dict
            Columns, or columns with their values. By default a factor takes its levels, and a
            measurement with over ten distinct values takes 25 across its range.
        new : DataFrame, optional
            The rows to average over; by default the fitted ones. One row gives a conditional curve.
            A row counts by its trials or its weight, if it has them.
        by : str, optional
            A column within whose levels to average separately.
        effects : {"include", "zero", "average"}
            In the rows' own groups, in a typical group, or averaged over all possible groups.
        """
        options = new, by, effects, seed, prob, progress
        return self._tabulate(lambda averages: tables.grid_table(averages, variables), *options)

    def average_contrast(
        self,
        variable: str,
        values: Sequence[Any] | None = None,
        new: pd.DataFrame | None = None,
        *,
        comparison: str = "difference",
        by: str | None = None,
        effects: Effects = "include",
        prob: float = 0.95,
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Compare average predictions with `variable` set to each later value, against the first.

        By default the values are its levels, or for a measurement each row's own value and one
        unit more. `comparison` is "difference" or "ratio", and `p_above` is the probability
        that it exceeds 0 or 1. Other arguments are those of `predict_grid`.
        """
        table = partial(
            tables.contrast_table, variable=variable, values=values, comparison=comparison
        )
        return self._tabulate(table, new, by, effects, seed, prob, progress)

    def average_slope(
        self,
        variable: str,
        new: pd.DataFrame | None = None,
        *,
        by: str | None = None,
        effects: Effects = "include",
        prob: float = 0.95,
        seed: Seed = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Average over rows the expected response's derivative in a column. See `predict_grid`.

        A slope in a date or duration is per day. It is refused for a factor, and where a row
        sits on a step such as `dose > 0`.
        """
        table = partial(tables.slope_table, variable=variable)
        return self._tabulate(table, new, by, effects, seed, prob, progress)

    def hypothesis(self, statement: str | Sequence[str], prob: float = 0.95) -> pd.DataFrame:
        """Judge comparisons such as "a - b > 0", written with the summary's labels.

        It summarises the left side less the right, and gives the `probability` and the `odds`
        that the statement holds. A statement with = has neither: read its interval.
        """
        check_probability(prob)
        labels, values = parameter_draws(self.model, self.posterior)
        return hypothesis_table(statement, labels, values.reshape(len(labels), -1), prob)

    def _tabulate(
        self,
        table: Callable[[Averages], pd.DataFrame],
        new: Any,
        by: str | None,
        effects: Effects,
        seed: Seed,
        prob: float,
        progress: bool,
    ) -> pd.DataFrame:
        options = self.prediction_draws, new, by, effects, recorded_seed(seed), prob, progress
        return by_category(self.model, lambda model: table(Averages(model, *options)))
