"""Posterior draws of an average or a difference, in words."""

import math
import re
from collections.abc import Sequence

import numpy as np

from bayesmix.arrays import Floats

_ROUNDING = 1e-14


class Words:
    """Chances are told in percent, and their differences in percentage points."""

    def __init__(self, is_chance: bool, prob: float) -> None:
        self._factor, self._ends = 100 if is_chance else 1, [(1 - prob) / 2, (1 + prob) / 2]
        self._unit, self._points = "%" * is_chance, " percentage points" * is_chance
        self._interval = f"{100 * prob:g}% interval"

    def _numbers(self, draws: Floats, unit: str = "", signs: str = "") -> list[str]:
        """The estimate and its interval, to two figures of the interval's width."""
        values = self._factor * np.array([np.median(draws), *np.quantile(draws, self._ends)])
        width = (values[2] - values[1]) or abs(values[0]) or 1
        place = math.floor(math.log10(width)) - 1
        if place < -7 or np.abs(values).max() > 1e12:
            return [f"{x:{signs}.3g}{unit}" for x in values]
        return [f"{round(x, -place):{signs}z,.{max(-place, 0)}f}{unit}" for x in values]

    def sure(self, difference: Floats) -> bool:
        """Whether the interval lies on one side of zero."""
        low, high = np.quantile(difference, self._ends)
        return bool(low > 0 or high < 0)

    def open(self, difference: Floats) -> bool:
        """Whether its direction is in doubt, and not fixed by the model's form."""
        return not (self.sure(difference) or _is_fixed(difference))

    def level(self, draws: Floats) -> str:
        return self._numbers(draws, self._unit)[0]

    def level_and_interval(self, draws: Floats) -> str:
        value, low, high = self._numbers(draws, self._unit)
        return f"{value} ({self._interval} {low} to {high})"

    def amount(self, draws: Floats) -> str:
        value, low, high = self._numbers(draws)
        return f"{value}{self._points} ({self._interval} {low} to {high})"

    def signed(self, draws: Floats, interval: bool = True) -> str:
        value, low, high = self._numbers(draws, signs="+")
        return value + self._points + f" ({self._interval} {low} to {high})" * interval

    def change(self, difference: Floats) -> str:
        """Such as "2.1 higher (95% interval 1.0 to 3.2)"."""
        if _is_fixed(difference):
            fixed = self._factor * float(np.median(difference))
            amount = f"{abs(fixed):.3g}{self._points} {'higher' if fixed > 0 else 'lower'}"
            return f"{amount if abs(fixed) > _ROUNDING else 'the same'} (fixed by the model's form)"
        sign = 1 if np.median(difference) >= 0 else -1
        value, low, high = self._numbers(sign * difference)
        word, other = ("higher", "lower")[::sign]
        if not self.sure(difference):
            low, high = f"{low.lstrip('-')} {other}", f"{high} {word}"
        return f"{value}{self._points} {word} ({self._interval} {low} to {high})"


def is_nil(difference: Floats) -> bool:
    return bool(np.abs(difference).max() <= _ROUNDING)


def _is_fixed(difference: Floats) -> bool:
    return bool(np.ptp(difference) <= max(1e-10 * np.abs(difference).max(), _ROUNDING))


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def sentence(text: str) -> str:
    """Findings start with a word of our own, so no user's name changes case."""
    text = re.sub(r"(?<![\d.,])1 percentage points", "1 percentage point", text)
    return f"{text[0].upper()}{text[1:]}."
