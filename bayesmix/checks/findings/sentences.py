"""One finding for each column, each interaction and each grouping factor."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import special
from scipy.stats import qmc

from bayesmix.arrays import Floats
from bayesmix.checks.findings import pictures
from bayesmix.checks.findings.columns import Column, joined_pairs, told_columns
from bayesmix.checks.findings.scenarios import Outcome, Scenarios, outcomes, population_effects
from bayesmix.checks.findings.wording import Words, is_nil, joined, sentence
from bayesmix.data.formula.syntax import column_names
from bayesmix.errors import InputError, collecting_warnings
from bayesmix.posterior.protocol import Model

_MOST_COLUMNS = 12
_MOST_PAIRS = 6
_MOST_NAMED = 4
_MOST_LEVELS = 40
_BENT = 2.5
OPEN = "; the data leave the direction open"


@dataclass(frozen=True)
class Finding:
    title: str
    text: str
    draw: Callable[[], Figure] | None = None


class Teller:
    """The findings about one outcome."""

    def __init__(self, outcome: Outcome, draws: xr.Dataset, prob: float) -> None:
        stated, total = outcome.model.specification(), len(outcome.model.fitted_data)
        slow = outcome.horizon is not None or "parameters" in stated
        # Under other links, the average over groups takes dozens of evaluations.
        closed = not outcome.observed.groups or stated.get("link", "log") in ("identity", "log")
        most = 1000 if slow else 5000 if closed else int(np.clip(total // 10, 1000, 5000))
        self.n_rows = min(total, most)
        n_draws = int(np.clip((1e6 if closed and not slow else 2e5) // self.n_rows, 400, 2000))
        self._exact = Scenarios(outcome, draws, self.n_rows, n_draws)
        self._rough = Scenarios(outcome, draws, 50 if slow else 100, 200 if slow else 300)
        sizes = (150, 200) if slow else (600, 400)
        self._in_groups = cache(partial(Scenarios, outcome, draws, *sizes, "include"))
        self._outcome, self._words, self._prob = outcome, Words(outcome.is_chance, prob), prob
        groups = list(outcome.observed.groups)
        typical = groups and population_effects(outcome.model) == "zero"
        self._typical = f"in a typical level of {joined(groups)}, " if typical else ""

    def _at(self, column: Column, values: Sequence[Any], **others: Any) -> Floats:
        scenarios = self._exact if len(values) <= _MOST_NAMED else self._rough
        return scenarios.under(*({column.name: value} | others for value in values))

    def _finding(self, title: str, text: str, draw: Callable[[], Figure]) -> Finding:
        suffix = f" ({self._outcome.axis})" * (self._outcome.category is not None)
        return Finding(title + suffix, sentence(text), draw)

    def of_column(self, column: Column, partners: Sequence[str]) -> Finding:
        levels = column.levels[:_MOST_LEVELS] if column.is_factor else column.at(0.1, 0.5, 0.9)
        found = self._at(column, levels)
        text = (self._of_factor if column.is_factor else self._of_number)(column, levels, found)
        if all(map(is_nil, found[1:] - found[0])):
            text = f"the model gives {column.name} no part in {self._outcome.phrase}"
            return Finding(f"Effect of {column.name}", sentence(text))
        text = f"averaged over {joined(partners)}, {text}" if partners else text
        text = self._typical + text
        draw = partial(pictures.effect, self._rough, column, None, self._prob)
        return self._finding(f"Effect of {column.name}", text, draw)

    def _of_factor(self, column: Column, levels: Sequence[Any], found: Floats) -> str:
        words, phrase, names = self._words, self._outcome.phrase, list(map(column.shown, levels))
        if len(levels) > _MOST_NAMED:
            low, high = np.argsort(np.median(found, axis=1))[[0, -1]]
            some = "first " * (len(levels) < len(column.levels))
            return (
                f"across the {some}{len(levels)} levels of {column.name}, {phrase} runs from "
                f"{words.level_and_interval(found[low])} for {names[low]} to "
                f"{words.level_and_interval(found[high])} for {names[high]}"
            )
        start = f"{phrase} is {words.level(found[0])} where {column.name} is {names[0]}"
        parts = [
            f"{words.change(own - found[0])} where {column.name} is {name}"
            for name, own in zip(names[1:], found[1:], strict=True)
        ]
        unsure = [
            x for x, own in zip(names[1:], found[1:], strict=True) if words.open(own - found[0])
        ]
        if len(parts) == 1:
            return f"{start}, and {parts[0]}{OPEN * bool(unsure)}"
        doubt = f". For {joined(unsure)}, the data leave the direction open" if unsure else ""
        return f"{start}. Beside that, it is {'; '.join(parts)}{doubt}"

    def _turns(self, column: Column, ends: Sequence[Any]) -> list[Any]:
        """The values between the ends at which the outcome clearly peaks or dips."""
        low, high = column.position(list(ends))
        inner = [x for x in column.grid() if low < column.position([x])[0] < high]
        found = self._rough.under(*({column.name: x} for x in [ends[0], *inner, ends[1]]))
        turns = []
        for signed in (found, -found):
            top = int(np.median(signed, axis=1).argmax())
            if 0 < top <= len(inner) and all(
                self._words.sure(x) for x in found[top] - found[[0, -1]]
            ):
                turns.append(top - 1)
        return [inner[at] for at in sorted(turns)]

    def _of_curve(self, column: Column, values: Sequence[Any], found: Floats) -> str:
        stops = [
            f"{self._words.level_and_interval(own)} at {column.shown(x)}"
            for own, x in zip(found, values, strict=True)
        ]
        return f"{self._outcome.phrase} follows a curve in {column.name}: it is {'; '.join(stops)}"

    def _of_number(self, column: Column, values: Sequence[Any], found: Floats) -> str:
        words, phrase, names = self._words, self._outcome.phrase, list(map(column.shown, values))
        places, whole = column.position(list(values)), found[-1] - found[0]
        slopes = np.diff(found, axis=0) / np.diff(places)[:, None]
        doubt = OPEN * words.open(whole)
        if turns := self._turns(column, [values[0], values[-1]]):
            stops = column.rounded([values[0], *turns, values[-1]])
            return self._of_curve(column, stops, self._at(column, stops))
        if np.abs(slopes[0] - slopes[-1]).max() <= 1e-6 * np.abs(slopes).max():
            unit = 10.0 ** min(
                math.floor(math.log10(np.ptp(places))), 0 if np.ptp(places) < 100 else 99
            )
            days = f" day{'s' * (unit != 1)}" * (column.values.dtype.kind in "mM")
            change = words.change(slopes[0] * unit)
            return (
                f"where {column.name} is higher by {unit:,.10g}{days}, {phrase} is {change}{doubt}"
            )
        typical = np.median(slopes, axis=1)
        gentle = 1 / _BENT < typical[0] / typical[-1] < _BENT
        if gentle or doubt or not words.sure(slopes[0] - slopes[-1]):
            return (
                f"{phrase} is {words.level(found[0])} where {column.name} is {names[0]}, and "
                f"{words.change(whole)} where it is {names[-1]}{doubt}"
            )
        return self._of_curve(column, values, found)

    def _ends(self, column: Column) -> list[Any]:
        return [column.levels[0], column.levels[-1]] if column.is_factor else column.at(0.1, 0.9)

    def _step(self, column: Column) -> str:
        low, high = map(column.shown, self._ends(column))
        return f"the difference in {self._outcome.phrase} from {column.name} {low} to {high}"

    def of_pair(self, column: Column, by: Column) -> Finding:
        few = by.is_factor and len(by.levels) <= _MOST_NAMED
        levels, words = by.levels if few else self._ends(by), self._words
        ends = self._ends(column)
        gaps = np.array(
            [np.diff(self._at(column, ends, **{by.name: x}), axis=0)[0] for x in levels]
        )
        parts = [
            f"{words.signed(gap)} where {by.name} is {by.shown(x)}"
            for gap, x in zip(gaps, levels, strict=True)
        ]
        text = f"{self._typical}{self._step(column)} is {joined(parts)}"
        if len(levels) == 2:
            between = gaps[1] - gaps[0]
            doubt = ", so it is uncertain which is larger" * (not words.sure(between))
            text += f". The two differ by {words.signed(between)}{doubt}"
        draw = partial(pictures.effect, self._rough, column, (by, levels), self._prob)
        return self._finding(f"Interaction of {column.name} and {by.name}", text, draw)

    def of_group(
        self, group: str, variables: Sequence[str], sloped: Sequence[Column]
    ) -> Iterator[Finding]:
        scenarios = self._in_groups()
        every = self._outcome.model.effect_roots(scenarios.draws)
        roots, words = {name: every[name] for name in variables}, self._words
        standard = _standard_groups(sum(root.shape[-1] for root in roots.values()))

        def ends(values: Floats) -> Floats:
            return (
                np.sort(values, axis=0)
                if len(values) == 2
                else np.quantile(values, [0.1, 0.9], axis=0)
            )

        low, high = ends(scenarios.in_groups(roots, standard, {})[:, 0])
        text = (
            f"between levels of {group}, {self._outcome.phrase} runs from {words.level(low)} to "
            f"{words.level(high)} in the middle 80% of them, a range of {words.amount(high - low)}"
        )
        draw = partial(pictures.groups, self._rough, group, (low, high))
        yield self._finding(f"Differences by {group}", text, draw)
        for column in sloped:
            settings = ({column.name: value} for value in self._ends(column))
            low, high = ends(np.diff(scenarios.in_groups(roots, standard, *settings), axis=1)[:, 0])
            text = (
                f"in the middle 80% of the levels of {group}, {self._step(column)} runs from "
                f"{words.signed(low, False)} to {words.signed(high, False)}, a range of "
                f"{words.amount(high - low)}"
            )
            draw = partial(pictures.group_slopes, self._rough, group, column)
            yield self._finding(f"Effect of {column.name} by {group}", text, draw)


def _standard_groups(size: int) -> Floats:
    if size == 1:
        return np.asarray(special.ndtri([[0.1], [0.9]]))
    half = special.ndtri(qmc.Sobol(size, seed=0).random(32))
    points = np.vstack([half, -half])
    return np.asarray(points / points.std(axis=0))


def _groups(model: Model, draws: xr.Dataset) -> Mapping[str, list[str]]:
    """From each factor with independent levels, and a part in the mean, to its variables."""
    known, found = model.observed().groups, dict[str, list[str]]()
    roots = model.effect_roots(draws.isel(draw=[0]))
    for own in model.effect_variables:
        if own.variable in roots and own.variable in draws and own.group in known:
            found.setdefault(own.group, []).append(own.variable)
    main = {term.group for term in model.designs[0].groups}
    return {group: variables for group, variables in found.items() if group in main}


def find(model: Model, draws: xr.Dataset, prob: float = 0.95) -> list[Finding]:
    if hasattr(model, "_own_findings") and (told := model._own_findings(draws, prob)):
        return list(told)
    columns, design = told_columns(model), model.designs[0]
    shown = columns[:_MOST_COLUMNS]
    pairs, found = joined_pairs(model, shown), list[Finding]()
    try:
        with collecting_warnings(), np.errstate(all="ignore"):
            tellers = [Teller(outcome, draws, prob) for outcome in outcomes(model)]
    except InputError as error:
        return [Finding("None", f"No finding can be told. {error}")]

    def tell(subject: str, of: Callable[..., Any], *arguments: Any) -> None:
        try:
            # Rows that are set to other values are extrapolations by design.
            with collecting_warnings(), np.errstate(all="ignore"):
                for teller in tellers:
                    own = of(teller, *arguments)
                    found.extend([own] if isinstance(own, Finding) else own)
        except InputError as error:
            found.append(Finding(subject, f"Nothing is said here of {subject}. {error}"))

    for column in shown:
        partners = [x.name for pair in pairs if column in pair for x in pair if x is not column]
        tell(column.name, Teller.of_column, column, partners)
    for column, by in pairs[:_MOST_PAIRS]:
        tell(f"{column.name} with {by.name}", Teller.of_pair, column, by)
    for group, variables in _groups(model, draws).items():
        bars = zip(design.parsed.bars, design.groups, strict=False)
        slopes = column_names(
            *(x for bar, own in bars if own.group == group for t in bar.terms for x in t)
        )
        tell(group, Teller.of_group, group, variables, [x for x in shown if x.name in slopes][:2])
    if left := [x.name for x in columns[_MOST_COLUMNS:]] + [
        f"{a.name} with {b.name}" for a, b in pairs[_MOST_PAIRS:]
    ]:
        found.append(Finding("Others", f"For {joined(left)}, see the table of estimates."))
    if found and (some := tellers[0].n_rows) < (total := len(model.fitted_data)):
        found.append(Finding("Rows", f"These are averages over {some:,} of the {total:,} rows."))
    return found
