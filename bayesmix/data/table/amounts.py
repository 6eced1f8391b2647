"""Numbers as reports and ledgers write them: 12%, $1,200, (0.75) and 0.75-."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

_CURRENCY = r"(?:[A-Z]{1,2} ?)?\$|[€£¥￥₹₩₽₺₪₫₱₦฿]|USD|EUR|GBP|CHF|JPY|CAD|AUD|kr\.?|zł|Kč"
_AMOUNT = re.compile(
    rf"(?P<before>[-+(]?) ?(?P<prefix>{_CURRENCY})? ?(?P<inside>[-+(]?)"
    r"(?P<numeral>[.,]?[0-9](?:[0-9.,'’ ]*[0-9])?(?:[eE][-+]?[0-9]{1,3})?)"
    rf" ?(?P<close>[-)]?) ?(?P<suffix>%|{_CURRENCY})? ?(?P<after>[-)]?)"
)
# What stands before and after the numeral, and the way of writing a negative that this is.
_NEGATIVES = {
    ("", ""): "",
    ("+", ""): "",
    ("-", ""): "a leading minus",
    ("(", ")"): "brackets",
    ("", "-"): "a trailing minus",
}


@dataclass(frozen=True)
class Amount:
    numeral: str
    """Without a sign, and with its marks for decimals and thousands."""
    unit: str
    negative: str
    """How it is shown to be negative, if it is."""

    @property
    def dressed(self) -> bool:
        return bool(self.unit) or self.negative not in ("", "a leading minus")

    @property
    def signed(self) -> str:
        return "-" * bool(self.negative) + self.numeral


def read_amount(text: str) -> Amount | None:
    match = _AMOUNT.fullmatch(text) if len(text) < 60 else None
    if match is None or (match["prefix"] and match["suffix"]):
        return None
    negative = _NEGATIVES.get((match["before"] + match["inside"], match["close"] + match["after"]))
    unit = match["prefix"] or match["suffix"] or ""
    return None if negative is None else Amount(match["numeral"], unit, negative)


def doubt_about(amounts: Iterable[Amount]) -> str:
    """Why these cells of one column cannot be taken as numbers, if there is a reason."""
    cells = list(amounts)
    units = sorted({cell.unit for cell in cells} - {""})
    negatives = sorted({cell.negative for cell in cells} - {""})
    if len(units) > 1:
        return f"it has both {units[0]} and {units[1]}"
    if units == ["%"] and any(not x.unit and x.numeral.strip("0.,") for x in cells):
        return "only some of its numbers have a %, so the others could be shares or percentages"
    if len(negatives) > 1:
        return f"it has both {negatives[0]} and {negatives[1]}, which may not both mean a negative"
    if not units and all(x.dressed and x.numeral.isdecimal() for x in cells):
        return f"it has only whole numbers with {negatives[0]}, which may be labels"
    return ""


def from_percent(number: float) -> float:
    """Moving the point gives the double that 0.07 is, as dividing 7 by 100 need not."""
    digits, _, exponent = repr(float(number)).partition("e")
    return float(f"{digits}e{int(exponent or 0) - 2}") if digits[-1].isdigit() else number
