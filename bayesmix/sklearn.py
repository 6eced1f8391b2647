"""scikit-learn estimators: for measurements and counts, for classes, and for survival."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from bayesmix.arrays import Floats
from bayesmix.checks.metrics import concordance
from bayesmix.coxpotts.model import CoxPotts
from bayesmix.data.formula.parser import statements
from bayesmix.data.formula.syntax import Name, source
from bayesmix.data.table.frames import select_columns
from bayesmix.errors import InputError
from bayesmix.glmm.model import GLMM
from bayesmix.results.estimate import Estimate

__all__ = ["CoxPottsSurvival", "MixedClassifier", "MixedRegressor"]


class _Estimator(BaseEstimator):  # type: ignore[misc]
    """Turns X into a table, and a one-sided formula into a whole one."""

    formula: str | None
    random_state: Any

    def _table(self, X: Any, *, reset: bool) -> pd.DataFrame:
        if not reset:
            check_is_fitted(self, "result_")
        if hasattr(X, "columns"):
            validate_data(self, X, reset=reset, skip_check_array=True)
            table = select_columns(X, list(map(str, X.columns))).reset_index(drop=True)
        else:
            least = 2 if reset else 1
            table = pd.DataFrame(validate_data(self, X, reset=reset, ensure_min_samples=least))
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(table.shape[1])])
        return table.set_axis(list(names), axis=1)

    def _terms(self, table: pd.DataFrame, groups: Sequence[str] = ()) -> str:
        if self.formula is None:
            names = [name for name in table.columns if name not in groups]
            terms = " + ".join(source(Name(name)) for name in names) or "1"
        elif not isinstance(self.formula, str) or "~" in self.formula.split(";")[0].strip()[1:]:
            raise InputError(
                'The response is y, so formula is the right side alone, such as "x + (1 | g)".'
            )
        else:
            terms = self.formula.strip().removeprefix("~")
        first, *others = statements(terms) if ";" in terms else [terms]
        first = " + ".join([first, *(f"(1 | {source(Name(name))})" for name in groups)])
        return ";".join([first, *others])

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        # Unlike scikit-learn's own, None leaves NumPy's global state alone.
        if self.random_state is None or isinstance(self.random_state, np.random.Generator):
            return int(np.random.default_rng(self.random_state).integers(2**31))
        return int(check_random_state(self.random_state).randint(2**31))


def _unused(name: str, table: pd.DataFrame) -> str:
    while name in table:
        name += "_"
    return name


def _require_y(y: Any) -> None:
    if y is None:
        raise InputError("This estimator requires y to be passed, but the target y is None.")


class _Mixed(_Estimator, ABC):
    groups: str | Sequence[str] | None
    link: str | None
    priors: Mapping[str, str] | None
    method: str | None
    draws: int | None
    chains: int
    options: Mapping[str, Any] | None

    @abstractmethod
    def _response(self, y: Any, table: pd.DataFrame) -> tuple[str, dict[str, Any], str]:
        """The formula's left side, its columns, and their family."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model. The grouping factors are columns of X."""
        _require_y(y)
        table = self._table(X, reset=True)
        left, columns, family = self._response(y, table)
        check_consistent_length(table, *columns.values())
        groups = [self.groups] if isinstance(self.groups, str) else list(self.groups or ())
        formula, data = f"{left} ~ {self._terms(table, groups)}", table.assign(**columns)
        model = GLMM(formula, data, family, self.link, priors=self.priors, **self.options or {})
        self.seed_ = self._seed()
        self.result_: Any = (
            model.fit(self.draws, chains=self.chains, seed=self.seed_, progress=False)
            if self.method is None
            else model.estimate(self.method, seed=self.seed_)
        )
        return self

    def _expected(self, X: Any, category: int | None = None) -> Floats:
        table, result = self._table(X, reset=False), self.result_
        model = result.model if category is None else result.model.focused(category=category)
        if isinstance(result, Estimate):
            return np.array(cast(Any, result)._predict(model, table, "include")["mean"])
        return np.asarray(model._posterior_means(result.prediction_draws, table))


class MixedRegressor(RegressorMixin, _Mixed):  # type: ignore[misc]
    """A `GLMM` for a measurement or a count.

    Parameters
    ----------
    formula : str, optional
        The right side, such as "age + (age | child)" or "x; zi ~ x".
        By default, every column but `groups`.
        The columns of an array are x0, x1 and so on.
    groups : str or list of str, optional
        Columns that each add a random intercept.
    family, link, priors
        As in `GLMM`.
    method : str, optional
        A method of `estimate`, such as "laplace", in place of the posterior.
    draws, chains : int
        As in `fit`.
    options : dict, optional
        Further arguments of `GLMM`.
    random_state : int, optional
        The seed of the fit.

    Attributes
    ----------
    result_ : Fit or Estimate
        What `fit` found.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        family: str = "gaussian",
        link: str | None = None,
        priors: Mapping[str, str] | None = None,
        method: str | None = None,
        draws: int | None = None,
        chains: int = 4,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.formula, self.groups, self.family, self.link = formula, groups, family, link
        self.priors, self.method, self.draws, self.chains = priors, method, draws, chains
        self.options, self.random_state = options, random_state

    def _response(self, y: Any, table: pd.DataFrame) -> tuple[str, dict[str, Any], str]:
        values = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y"
        )
        return (name := _unused("y", table)), {name: values}, self.family

    def predict(self, X: Any) -> Floats:
        """Give the expected response. New groups are averaged over, or with `method` are zero."""
        return self._expected(X)


class MixedClassifier(ClassifierMixin, _Mixed):  # type: ignore[misc]
    """A `GLMM` for two or more classes. The arguments are those of `MixedRegressor`."""

    def __init__(
        self,
        formula: str | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        link: str | None = None,
        priors: Mapping[str, str] | None = None,
        method: str | None = None,
        draws: int | None = None,
        chains: int = 4,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.formula, self.groups, self.link = formula, groups, link
        self.priors, self.method, self.draws, self.chains = priors, method, draws, chains
        self.options, self.random_state = options, random_state

    def _response(self, y: Any, table: pd.DataFrame) -> tuple[str, dict[str, Any], str]:
        check_classification_targets(y := column_or_1d(y, warn=True))
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("y has one class, so there is nothing to classify.")
        family = "bernoulli" if len(self.classes_) == 2 else "categorical"
        return (name := _unused("y", table)), {name: codes.astype(float)}, family

    def predict_proba(self, X: Any) -> Floats:
        """Give the probability of each of `classes_`."""
        check_is_fitted(self, "result_")
        if len(self.classes_) > 2:
            return np.column_stack([self._expected(X, k) for k in range(len(self.classes_))])
        chance = self._expected(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        """Give the most probable class."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])


class _Survival(_Estimator):
    result_: Any

    def predict(self, X: Any) -> Floats:
        """Give a risk score: the expected time lost before the longest follow-up ends."""
        table = self._table(X, reset=False)
        lived = self.result_.predict(table, progress=False)
        return np.array(lived.attrs["horizon"] - lived["mean"])

    def predict_survival(self, X: Any, times: Any) -> Floats:
        """Give the chance of outliving each time, as rows by times."""
        table = self._table(X, reset=False)
        return np.array(self.result_.survival(table, times, seed=0, progress=False))

    def score(self, X: Any, y: Any) -> float:
        """Give Harrell's concordance."""
        risk, (time, event) = self.predict(X), _outcomes(y)
        check_consistent_length(risk, time)
        return concordance(risk, time, event.astype(float), np.zeros(len(time)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        return tags


class MixedSurvival(_Survival, _Mixed):
    """A `GLMM` of survival times. y is as for `CoxPottsSurvival`; the arguments are those of
    `MixedRegressor`, without `method`."""

    method = link = None

    def __init__(
        self,
        formula: str | None = None,
        *,
        groups: str | Sequence[str] | None = None,
        family: str = "cox",
        priors: Mapping[str, str] | None = None,
        draws: int | None = None,
        chains: int = 4,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.formula, self.groups, self.family, self.priors = formula, groups, family, priors
        self.draws, self.chains, self.options, self.random_state = (
            draws,
            chains,
            options,
            random_state,
        )

    def _response(self, y: Any, table: pd.DataFrame) -> tuple[str, dict[str, Any], str]:
        return *_surv(y, table), self.family

    def predict(self, X: Any) -> Floats:
        """Give a risk score: the expected time lost before the longest follow-up ends."""
        lived = self._expected(X)
        return np.asarray(self.result_.model.observed().values.max() - lived)


class CoxPottsSurvival(_Survival):
    """A `CoxPotts` model, with scikit-survival's conventions.

    y is a structured array of (event, time), a data frame with the columns `time` and `status`,
    or a vector of times of which none is censored.

    Parameters
    ----------
    formula : str, optional
        The right side. By default, every column.
    intervals, colours, temperature, neighbours, priors
        As in `CoxPotts`.
    draws, chains : int
        As in `fit`.
    options : dict, optional
        Further arguments of `CoxPotts`.
    random_state : int, optional
        The seed of the fit.

    Attributes
    ----------
    result_ : Fit
        What `fit` found.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        intervals: int | Sequence[float] = 1,
        colours: int | None = None,
        temperature: float | None = None,
        neighbours: int | None = None,
        priors: Mapping[str, str] | None = None,
        draws: int | None = None,
        chains: int = 4,
        options: Mapping[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.formula, self.intervals, self.colours = formula, intervals, colours
        self.temperature, self.neighbours, self.priors = temperature, neighbours, priors
        self.draws, self.chains = draws, chains
        self.options, self.random_state = options, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model."""
        _require_y(y)
        left, outcomes = _surv(y, table := self._table(X, reset=True))
        check_consistent_length(table, *outcomes.values())
        formula = f"{left} ~ {self._terms(table)}"
        stated = {name: getattr(self, name) for name in ("colours", "temperature", "neighbours")}
        stated |= {"priors": self.priors, **(self.options or {})}
        model = CoxPotts(formula, table.assign(**outcomes), self.intervals, **stated)
        self.result_ = model.fit(self.draws, chains=self.chains, seed=self._seed(), progress=False)
        return self


def _surv(y: Any, table: pd.DataFrame) -> tuple[str, dict[str, Any]]:
    columns = dict(
        zip((_unused("time", table), _unused("status", table)), _outcomes(y), strict=True)
    )
    return f"Surv({', '.join(columns)})", columns


def _outcomes(y: Any) -> tuple[Floats, np.ndarray]:
    """The times, and whether each is an event."""
    fields: Sequence[str] = getattr(getattr(y, "dtype", None), "names", None) or ()
    flags = [name for name in fields if y.dtype[name].kind == "b"]
    if len(fields) == 2 and len(flags) == 1:
        time, event = y[fields[fields[0] == flags[0]]], y[flags[0]]
    elif {"time", "status"} <= set(getattr(y, "columns", fields)):
        time, event = np.asarray(y["time"]), np.asarray(y["status"])
    elif not fields and np.asarray(y).shape[1:] in ((), (1,)):
        time = column_or_1d(y, warn=True)
        event = np.ones(len(time))
    else:
        raise InputError(
            "y must be a structured array of a boolean event and a time, or a data frame with "
            "the columns 'time' and 'status'."
        )
    # One fold of a 1/2 coding could be all ones, and be read as all events.
    if not np.isin(event, (0, 1)).all():
        raise InputError("The status in y must be true or 1 for an event, and false or 0 if not.")
    return check_array(time, ensure_2d=False, dtype=float, input_name="y"), event.astype(bool)
