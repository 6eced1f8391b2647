"""The result of cross-validation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arguments import check_probability, require_count
from bayesmix.arrays import Floats
from bayesmix.checks import metrics
from bayesmix.checks.kaplan_meier import kaplan_meier
from bayesmix.errors import InputError
from bayesmix.posterior.protocol import Observed


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Predictions of held-out rows, and their scores. Made by `bayesmix.cross_validate`."""

    predictions: pd.DataFrame
    """On the data's index, once for each test: `fold position observed predicted log_score`.

    `predicted` is what `predict` gives, or the position of the likeliest unordered category. A
    survival response adds `survival(t)` for each time.
    """
    formulas: Mapping[int, str]
    """Of each fold, which `select=` may have changed."""
    failures: Mapping[int, str]
    """The error of each fold that is left out."""
    warnings: Mapping[int, list[str]]
    times: Floats
    _observed: Observed
    _threshold: float

    def scores(self, threshold: float | None = None) -> "pd.Series[float]":
        """Score all held-out rows together. A probability of `threshold` predicts an event."""
        return pd.Series(self._score(self.predictions, threshold), name="score", dtype=float)

    def by_fold(self, threshold: float | None = None) -> pd.DataFrame:
        """Score each fold on its own."""
        folds = {
            fold: self._score(rows, threshold) for fold, rows in self.predictions.groupby("fold")
        }
        return pd.DataFrame.from_dict(folds, orient="index").rename_axis("fold")

    def roc(self) -> pd.DataFrame:
        """Tabulate the ROC curve of a binary or binomial response."""
        if not self._of_events:
            raise InputError(
                f"An ROC curve needs a binary response, not a {self._observed.kind} one."
            )
        return metrics.roc_curve(*self._trials(self.predictions))

    def calibration(self, bins: int = 10, time: float | None = None) -> pd.DataFrame:
        """Set the mean prediction beside the mean response, in bins of equal size by prediction.

        For survival they are the chances of outliving `time`, by default the middle of `times`.
        """
        require_count("bins", bins, 1)
        if self._observed.kind == "categorical" or self._observed.bounds is not None:
            raise InputError("A categorical or censored response has no mean to calibrate.")
        predicted, observed, trials = self._trials(self.predictions)
        if survival := self._observed.kind == "survival":
            time = float(self.times[len(self.times) // 2] if time is None else time)
            if time not in self.times:
                raise InputError(f"time must be one of the times scored: {self.times.tolist()}.")
            predicted = self.predictions[survival_column(time)].to_numpy()
        edges = np.quantile(predicted, np.arange(1, bins) / bins, method="lower")
        numbers, rows = np.searchsorted(edges, predicted), []
        for at in (np.flatnonzero(numbers == number) for number in np.unique(numbers)):
            if survival and time is not None:
                entry, end, event = (part[at] for part in self._follow_up(self.predictions))
                seen = kaplan_meier(entry, end, event).at(time)
            else:
                seen = _mean_with_interval(observed[at], trials[at], self._of_events)
            rows.append([len(at), predicted[at] @ trials[at] / max(trials[at].sum(), 1), *seen])
        table = pd.DataFrame(rows, columns=["rows", "predicted", "observed", "lower", "upper"])
        table.attrs["of"] = f"survival to {time:.4g}" if survival else self._observed.name
        return table

    def plot(self) -> Any:
        """Draw the calibration, and the ROC curve or Brier scores. Returns a Matplotlib figure."""
        from bayesmix.figures.validation import validation

        brier = self._brier(self.predictions) if len(self.times) else np.empty(0)
        curve = (self.roc(), self.scores()["auc"]) if self._of_events else None
        return validation(self.calibration(), curve, pd.Series(brier, self.times))

    def __repr__(self) -> str:
        failed = f"; {len(self.failures)} failed and are left out" * bool(self.failures)
        heading = f"Cross-validation: {len(self.predictions):,} rows in {len(self.formulas)} folds"
        return f"{heading}{failed}\n{self.scores().to_string(float_format='{:.4g}'.format)}"

    @property
    def _of_events(self) -> bool:
        return self._observed.kind in ("binary", "binomial")

    def _trials(self, rows: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
        trials = self._observed.trials
        counts = np.ones(len(rows)) if trials is None else trials[rows["position"].to_numpy()]
        weights = self._weights(rows)
        return rows["predicted"].to_numpy(), rows["observed"].to_numpy() * weights, counts * weights

    def _weights(self, rows: pd.DataFrame) -> Floats:
        weights = self._observed.weights
        return np.ones(len(rows)) if weights is None else weights[rows["position"].to_numpy()]

    def _follow_up(self, rows: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
        observed, at = self._observed, rows["position"].to_numpy()
        assert observed.entry is not None
        assert observed.events is not None
        return observed.entry[at], observed.values[at], observed.events[at]

    def _brier(self, rows: pd.DataFrame) -> Floats:
        observed, (_, time, event) = self._observed, self._follow_up(rows)
        assert observed.events is not None
        if np.any(observed.entry):
            return np.full(len(self.times), np.nan)
        survival = rows[list(map(survival_column, self.times))].to_numpy()
        return metrics.survival_brier(
            survival, self.times, time, event, (observed.values, observed.events)
        )

    def _score(self, rows: pd.DataFrame, threshold: float | None) -> dict[str, float]:
        threshold = self._threshold if threshold is None else threshold
        check_probability(threshold, "threshold")
        logs, (predicted, observed, trials) = rows["log_score"].to_numpy(), self._trials(rows)
        with np.errstate(invalid="ignore"):
            scores = {
                "log_score": logs.mean(),
                "log_score_se": logs.std() / np.sqrt(np.float64(len(logs) - 1)),
            }
        if self._observed.bounds is not None:
            return scores
        if self._observed.kind == "categorical":
            return scores | {
                "error_rate": np.average(predicted != rows["observed"], weights=trials)
            }
        if self._observed.kind == "survival":
            entry, time, event = self._follow_up(rows)
            # The chance of outliving one time ranks risks alike in every fold.
            risk = -rows[survival_column(self.times[len(self.times) // 2])].to_numpy()
            scores["concordance"] = metrics.concordance(risk, time, event, entry)
            brier = self._brier(rows)
            scores["brier"] = (
                np.trapezoid(brier, self.times) / np.ptp(self.times) if len(brier) > 1 else brier[0]
            )
            return scores | {
                f"brier({time:.12g})": x for time, x in zip(self.times, brier, strict=True)
            }
        weights = self._weights(rows)
        errors = (predicted * trials - observed) / np.where(weights > 0, weights, 1)
        scores["rmse"] = np.sqrt(np.average(errors**2, weights=weights))
        if self._of_events:
            area = metrics.area_under_curve(predicted, observed, trials)
            scores |= zip(("auc", "auc_lower", "auc_upper"), area, strict=True)
            scores["brier"] = metrics.brier_score(predicted, observed, trials)
            scores |= metrics.confusion(predicted, observed, trials, threshold)
        return scores


def survival_column(time: float) -> str:
    return f"survival({time:.12g})"


def _mean_with_interval(values: Floats, trials: Floats, share: bool) -> tuple[float, float, float]:
    """At 95%: Wilson's interval for a share, and otherwise the normal one."""
    count = max(trials.sum(), 1)
    mean, centre, error = (
        values.sum() / count,
        values.sum() / count,
        values.std() / np.sqrt(max(count - 1, 1)),
    )
    if share:
        centre = (values.sum() + 1.96**2 / 2) / (count + 1.96**2)
        error = np.sqrt(count * mean * (1 - mean) + 1.96**2 / 4) / (count + 1.96**2)
    return mean, centre - 1.96 * error, centre + 1.96 * error
