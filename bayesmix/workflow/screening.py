"""Screening candidate predictors, one at a time, by chi-squared and Cramér's V."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesmix.arguments import check_probability
from bayesmix.arrays import Integers
from bayesmix.data.formula.syntax import Name, source
from bayesmix.data.table.columns import as_numbers, column_kind, factorize
from bayesmix.data.table.frames import describe_rows, listing, select_columns
from bayesmix.errors import InputError, warn
from bayesmix.workflow.display import Tabled
from bayesmix.workflow.variants import Names, as_names

_MOST_UNBINNED = 10
_BINS = 5
_LEAST_ROWS_A_LEVEL = 5
_MISSING = -1


@dataclass(frozen=True, eq=False, repr=False)
class Screening(Tabled):
    """Which columns are worth modelling. Made by `screen`."""

    response: str
    table: pd.DataFrame
    """Strongest first: `missing levels chi2 df p_value reliable cramers_v kept reason`."""
    associations: pd.DataFrame
    """Cramér's V between those columns that are associated with the response, or asked for."""

    @property
    def kept(self) -> list[str]:
        return list(self.table.index[self.table["kept"]])

    @property
    def formula(self) -> str:
        """The response and the kept columns, in backticks where they need them."""
        terms = " + ".join(source(Name(name)) for name in self.kept) or "1"
        return f"{source(Name(self.response))} ~ {terms}"

    def _heading(self) -> str:
        return f"Screening kept {len(self.kept)} of {len(self.table)} columns: {self.formula}"


@dataclass(frozen=True)
class Rules:
    """What a column must meet. See `screen`."""

    level: float
    min_v: float
    max_missing: float
    max_association: float

    def __post_init__(self) -> None:
        check_probability(self.level, "level")
        for name in ("min_v", "max_missing", "max_association"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) <= 1):
                raise InputError(f"{name} must be from 0 to 1, not {value!r}.")


def screen(
    data: Any,
    response: str,
    candidates: Names | None = None,
    *,
    keep: Names = (),
    level: float = 0.05,
    min_v: float = 0.1,
    max_missing: float = 0.3,
    max_association: float = 0.5,
) -> Screening:
    """Test each column against a categorical response, in the rows where it has a value.

    Numbers with over ten distinct values are cut into fifths, for these tests only.

    Parameters
    ----------
    data : pandas or Polars data frame
        The response and the candidate columns.
    response : str
        A column.
    candidates : list of str, optional
        By default, every other column.
    keep : list of str
        Columns to keep whatever the tests say.
    level : float
        A column is kept if Pearson's chi-squared test has a smaller p-value.
    min_v : float
        Where expected counts are too small for that test, Cramér's V must exceed this instead.
    max_missing : float
        The largest share of rows in which a column may be missing.
    max_association : float
        Of two columns with a larger V between them, the less predictive is left out.
    """
    rules, response = Rules(level, min_v, max_missing, max_association), str(response)
    if candidates is None:
        columns = data if isinstance(data, Mapping) else getattr(data, "columns", ())
        candidates = [str(name) for name in columns if str(name) != response]
    forced = as_names(keep, "keep")
    names = list(dict.fromkeys([*as_names(candidates, "candidates"), *forced]))
    frame = select_columns(data, [response, *names])
    if not names or response in names:
        raise InputError(f"Screening needs candidate columns, and {response!r} cannot be one.")
    table, associations = screen_columns(frame[names], _outcome(frame[response]), forced, rules)
    return Screening(response, table, associations)


def screen_columns(
    frame: pd.DataFrame, outcome: Integers, keep: Sequence[str], rules: Rules
) -> tuple[pd.DataFrame, pd.DataFrame]:
    codes = {str(name): _codes(column) for name, column in frame.items()}
    rows = {name: _against_outcome(own, outcome, rules) for name, own in codes.items()}
    for name in keep:
        rows[name] |= {"kept": True, "reason": "asked for"}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("column")
    table = table.sort_values("cramers_v", ascending=False, kind="stable")
    passed = list(table.index[table["kept"]])
    associations = pd.DataFrame(np.eye(len(passed)), passed, passed)
    for first, second in combinations(passed, 2):
        strength = _cramers_v(_counts(codes[first], codes[second]))
        associations.loc[first, second] = associations.loc[second, first] = strength
    chosen = list(keep)
    for name in (name for name in passed if name not in keep):
        rivals = associations[name].loc[chosen]
        if (rivals > rules.max_association).any():
            table.loc[name, "kept"] = False
            table.loc[name, "reason"] = f"overlaps {rivals.idxmax()} (V = {rivals.max():.2f})"
        else:
            chosen.append(name)
    if doubtful := [name for name in chosen if name not in keep and not rows[name]["reliable"]]:
        warn(
            f"Expected counts are too small for a chi-squared test of {listing(doubtful)}, kept on "
            "Cramér's V alone, which chance inflates in sparse tables. Merge rare levels."
        )
    return table, associations


def _outcome(column: pd.Series) -> Integers:
    codes, levels = factorize(column)
    if (codes == _MISSING).any():
        raise InputError(
            f"The response {column.name!r} is missing in "
            f"{describe_rows(column.index, codes == _MISSING)}. Remove those rows."
        )
    if not 2 <= len(levels) <= _MOST_UNBINNED:
        raise InputError(
            f"Screening needs a response with 2 to {_MOST_UNBINNED} categories, but "
            f"{column.name!r} has {len(levels):,}."
        )
    return codes


def _codes(column: pd.Series) -> Integers:
    if column_kind(column) == "number" or column.dtype.kind in "mM":
        numbers = as_numbers(column)
        column = pd.Series(np.where(np.isfinite(numbers), numbers, np.nan))
        if column.nunique() > _MOST_UNBINNED:
            # By mid-rank, so that a value shared by most rows leaves the others a bin.
            column = (column.rank() - 0.5) * _BINS // column.count()
    return factorize(column)[0]


def _counts(first: Integers, second: Integers) -> Integers:
    """The contingency table of the rows that have both values. No margin is zero."""
    both = (first != _MISSING) & (second != _MISSING)
    if not both.any():
        return np.zeros((0, 0), np.intp)
    return np.asarray(stats.contingency.crosstab(first[both], second[both]).count)


def _cramers_v(counts: Integers) -> float:
    return float(stats.contingency.association(counts)) if min(counts.shape) > 1 else np.nan


def _against_outcome(codes: Integers, outcome: Integers, rules: Rules) -> dict[str, Any]:
    counts, missing = _counts(codes, outcome), float(np.mean(codes == _MISSING))
    row = {"missing": missing, "levels": len(counts), "chi2": np.nan, "df": 0, "p_value": np.nan}
    row |= {"reliable": False, "cramers_v": np.nan}
    # An identifier has V = 1 with everything, and would displace every real predictor.
    crowded = len(counts) > max(_MOST_UNBINNED, counts.sum() / _LEAST_ROWS_A_LEVEL)
    if min(counts.shape) > 1 and not crowded:
        test = stats.chi2_contingency(counts, correction=False)
        # Cochran's rule.
        reliable = bool(test.expected_freq.min() >= 1 and np.mean(test.expected_freq < 5) <= 0.2)
        row |= {"chi2": float(test.statistic), "df": int(test.dof), "p_value": float(test.pvalue)}
        row |= {"reliable": reliable, "cramers_v": _cramers_v(counts)}
    if missing > rules.max_missing:
        kept, reason = False, "too many missing"
    elif not row["df"]:
        kept, reason = False, "too many levels" if crowded else "no variation"
    elif row["reliable"]:
        kept = row["p_value"] < rules.level
        reason = "significant" if kept else "not significant"
    else:
        kept = row["cramers_v"] > rules.min_v
        reason = f"sparse table, {'large' if kept else 'small'} V"
    return row | {"kept": kept, "reason": reason}
