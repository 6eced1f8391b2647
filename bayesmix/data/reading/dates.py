"""Dates in the usual spellings. Day and month are never told apart by a guess."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

# Not from `calendar`, whose names follow the machine's language.
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_NAMES.split(), 1)
    for spelling in (name, name[:3])
}
_CLOCK = (
    r"(?:(?:,? |[T:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:\.(?P<part>\d{1,6}))?)?"
    r" ?(?P<half>[ap]m)?)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DAY, _NAME = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    (order, re.compile(_WEEKDAY + pattern + _CLOCK, re.IGNORECASE | re.ASCII))
    for order, pattern in (
        ("dmy", rf"(?P<day>\d\d?)(?P<mark>[-/]|\. ?)(?P<month>\d\d?)(?P=mark){_YEAR}"),
        ("mdy", rf"(?P<month>\d\d?)(?P<mark>[-/]|\. ?)(?P<day>\d\d?)(?P=mark){_YEAR}"),
        ("ymd", rf"{_YEAR}(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)"),
        ("ymd", r"(?P<year>\d{4})[年년] ?(?P<month>\d\d?)[月월] ?(?P<day>\d\d?)[日일]"),
        ("dmy", rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}"),
        ("mdy", rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}"),
        ("ymd", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}"),
    )
]
_FIRST_SHORT_YEAR = 1969
_WIDEST_SHORT_YEARS = 50


@dataclass(frozen=True)
class Reading:
    """One way in which every cell of a column is a date."""

    order: str
    dates: list[datetime]
    short_years: bool
    by_position: bool
    """Whether only their places tell day from month."""


def possible_readings(texts: Sequence[str]) -> list[Reading]:
    """The cells must share a spelling: a mixture is the sign of a sheet that swapped some."""
    found = []
    for order, spelling in _SPELLINGS:
        if not (texts and spelling.fullmatch(texts[0])):
            continue
        matches = [match for text in texts if (match := spelling.fullmatch(text))]
        try:
            dates = [_date(match) for match in matches]
        except ValueError:
            continue
        if len(dates) == len(texts):
            short = any(len(match["year"]) == 2 for match in matches)
            by_position = matches[0]["month"].isdecimal() and (short or order != "ymd")
            found.append(Reading(order, dates, short, by_position))
    return found


def choose(readings: Sequence[Reading], stated: str | None) -> Reading | str:
    """The one reading, or else why there is none."""
    if stated:
        readings = [
            x for x in readings if x.order == stated or not (x.by_position or x.short_years)
        ]
        if not readings:
            return f"its cells are not all dates with the {ORDERS[stated]}. Check date_order"
    first = readings[0]
    if first.short_years:
        years = [date.year for date in first.dates]
        if max(years) - min(years) > _WIDEST_SHORT_YEARS:
            return "its years have two digits, and their century is unclear. Write them in full"
        if not stated:
            return (
                "its years have two digits. Write them in full, or for the years 1969 to 2068 give "
                "date_order as 'dmy', 'mdy' or 'ymd'"
            )
    if all(other.dates == first.dates for other in readings):
        return first
    return "either the day or the month could come first. Give date_order as 'dmy' or 'mdy'"


def _date(match: re.Match[str]) -> datetime:
    year, month = int(match["year"]), _MONTHS.get(match["month"].lower()) or int(match["month"])
    if len(match["year"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    elif not 1678 <= year <= 2261:
        raise ValueError("more likely a code than a year")
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        if hour > 12:
            raise ValueError("no hour of a twelve-hour clock")
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    microsecond = int((match["part"] or "").ljust(6, "0"))
    return datetime(year, month, int(match["day"]), hour, minute, second, microsecond)
