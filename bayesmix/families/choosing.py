"""From a family's name to a checked response."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import Response
from bayesmix.data.design.censoring import Sets, read_sets, without_instant_events
from bayesmix.data.design.responses import read_numbers, require
from bayesmix.data.table.columns import as_numbers
from bayesmix.data.table.frames import describe_rows, suggestion
from bayesmix.errors import InputError
from bayesmix.families.base import FAMILIES, Coding, Family
from bayesmix.families.cox import Cox
from bayesmix.families.law import Law
from bayesmix.families.normal import Gaussian
from bayesmix.families.positive import Positive
from bayesmix.families.wrappers import Delayed, Truncated, WithZeros

_PREFIXES = {"zi": "zero_inflated_", "hu": "hurdle_", "truncated": "truncated_"}
_SPELLINGS = {
    "zigamma": "zeroinflatedgamma",
    "zip": "zeroinflatedpoisson",
    "zinb": "zeroinflatednbinom2",
}
_WITH_LINK = re.compile(
    r"""\s*(?:\w+::)?([\w.]+)\s*\(\s*(?:(?:link\s*=\s*)?["']?(\w+)["']?)?\s*\)\s*"""
)
_FUNCTIONS = {"lb": "trunc", "ub": "trunc", "upper": "cens"}


def _plain(name: object) -> str:
    return re.sub(r"[-_. ]", "", str(name)).lower()


def _named(name: str) -> type[Family] | None:
    return next((f for f in FAMILIES.values() if name in map(_plain, (f.name, *f.aliases))), None)


def read_name(name: object, link: object) -> tuple[type[Family], str, list[str]]:
    """The family, its link, and the keys of its prefixes. Case and punctuation are free."""
    if call := _WITH_LINK.fullmatch(str(name)):
        if link is not None and call[2] and _plain(link) != _plain(call[2]):
            raise InputError(f"The family {name} has one link, and link= another.")
        name, link = call[1], call[2] or link
    rest, prefixes = _SPELLINGS.get(_plain(name), _plain(name)), list[str]()
    for key, prefix in _PREFIXES.items():
        if _named(rest) is None and rest.startswith(_plain(prefix)):
            rest, prefixes = rest.removeprefix(_plain(prefix)), [*prefixes, key]
    if (chosen := _named(rest)) is None:
        raise InputError(
            f"There is no family {name!r}.{suggestion(str(name), FAMILIES)} Choose from "
            f"{', '.join(sorted(FAMILIES))}. Most can follow {', '.join(_PREFIXES.values())}."
        )
    if call and link is None and call[1] == "Gamma":
        link = "inverse"  # R's default, which a pasted Gamma() means.
    if chosen.name == "lognormal" and _plain(link) == "identity":
        link = "log"  # brms counts the link from the logarithm.
    if link is not None and _plain(link) not in chosen.links:
        raise InputError(
            f"The {chosen.name} family has no link {link!r}. Choose from {', '.join(chosen.links)}."
        )
    return chosen, chosen.links[0] if link is None else _plain(link), prefixes


def make_family(name: str, link: str | None, response: Response, coding: Coding) -> Family:
    """Check a response against the family of this name."""
    chosen, link, prefixes = read_name(name, link)
    allowed = chosen.additions if issubclass(chosen, Law) else ()
    if refused := [role for role in response.additions if role not in allowed]:
        raise InputError(
            f"The {chosen.name} family takes no {_FUNCTIONS.get(refused[0], refused[0])}()."
        )
    family: Family
    if issubclass(chosen, Law):
        prefixes += [key for key in ("zi", "hu") if key in coding.modelled and key not in prefixes]
        family = _make_law(chosen, link, prefixes, response, coding)
    elif prefixes:
        raise InputError(f"The {chosen.name} family cannot follow {_PREFIXES[prefixes[0]]}.")
    else:
        family = chosen(response, link, coding)
    _require_use(family, family.base if isinstance(family, Law) else family)
    return family


def _require_use(family: Family, base: Family) -> None:
    """Refuse what the user stated, if the family would ignore it."""
    coding, response = base._coding, family.response
    if coding.event is not None and family.kind != "binary" and response.function != "Surv":
        raise InputError(f"event= is for a binary response, which {response.text} is not here.")
    if coding.categories is not None and family.kind not in ("ordinal", "categorical"):
        raise InputError('categories= is for family="cumulative" or "categorical".')
    able = [own.name for own in family.parameters if own.by_row and not own.title]
    of_sigma = coding.sigma is not None or ("sigma" in coding.modelled and "sigma" not in able)
    if not isinstance(base, Gaussian) and (coding.weights is not None or of_sigma):
        raise InputError(
            f"weights= and sigma= concern a residual SD, which the {base.name} family lacks. "
            "Give binomial totals through cbind(), exposures through offset(), and weights on "
            "the likelihood as y | weights(w)."
        )
    if unable := [name for name in coding.modelled if name not in able]:
        names = ", ".join(own.name for own in family.parameters if not (own.labels or own.title))
        raise InputError(
            f"The {family.name} family has no parameter {unable[0]} that takes a formula."
            + f" It has {names}." * bool(names)
        )
    if coding.by_threshold and family.kind != "ordinal":
        raise InputError('cs() is for family="cumulative".')
    stratified = isinstance(base, Cox) or any(own.follows == "strata" for own in family.parameters)
    if coding.strata and not (stratified and family.kind == "survival"):
        raise InputError(
            'strata() needs Surv(), and a family with a shape, such as "cox" or "weibull".'
        )
    if "rate" in response.additions and family.link.name != "log":
        raise InputError("rate() needs the log link.")


def _make_law(
    chosen: type[Law], link: str, prefixes: list[str], response: Response, coding: Coding
) -> Law:
    censorable = "cens" in chosen.additions and (
        response.function != "Surv" or "trials" not in chosen.additions
    )
    sets = (
        read_sets(chosen.name, response, coding.event, issubclass(chosen, Positive))
        if censorable
        else None
    )
    if sets and sets.entry is not None:
        rounding = sets.tie_rounding() if issubclass(chosen, Cox) else None
        sets = (
            sets.in_periods(rounding)
            if rounding
            else without_instant_events(sets, response, coding.event)
        )
    zeros = [key for key in prefixes if key != "truncated"]
    readable, values = _readable(chosen, response, sets, bool(zeros))
    law = chosen(readable, link, replace(coding, sets=sets))
    if values is not None:
        law.values = values
    if sets and response.function == "Surv":
        law.response, law.kind = response, law.kind if sets.entry is None else "survival"
    if sets and law.discrete:
        law.sets = _whole(sets, law)
    law = _wrapped(law, prefixes)
    if not (possible := law.possible(*law.ends())).all():
        column = response.columns[0]
        raise InputError(
            f"The {law.name} family, with any bounds, gives no probability to {column.name} in "
            f"{describe_rows(column.index, ~possible)}."
            + " Zeros need a hurdle_ family."
            * ("truncated" in prefixes and not law.values[~possible].any())
        )
    return law


def _readable(
    chosen: type[Law], response: Response, sets: Sets | None, zeros: bool
) -> tuple[Response, Floats | None]:
    """The response, with a typical value where it has no value of the law; and any true ones."""
    column = response.columns[0]
    if getattr(chosen, "kind", "") != "continuous" or not (
        sets or (zeros and not response.function)
    ):
        if sets and response.function == "Surv":
            shown = pd.Series(np.floor(sets.values), column.index, name=column.name)
            return replace(response, function=None, columns=(shown,)), None
        return response, None
    values = sets.values if sets else read_numbers(chosen.name, column)
    spare = (values == 0) & (zeros and chosen.zero == "impossible")
    if sets:
        spare |= (sets.low < sets.high) & np.isin(values, chosen.support)
    if spare.all():
        raise InputError(f"The response {column.name} is {values[0]:g} in every row.")
    shown = pd.Series(
        np.where(spare, np.median(values[~spare]), values), column.index, name=column.name
    )
    return replace(response, function=None, columns=(shown,)), values


def _whole(sets: Sets, law: Law) -> Sets:
    """As in brms, a count that is censored on the right is above its value."""
    ends = np.floor([sets.low, sets.high])
    valid = (ends == [sets.low, sets.high]).all(axis=0)
    require(law.name, law.response.columns[0], valid, "censored at whole numbers")
    return replace(sets, low=ends[0], high=ends[1])


def _wrapped(law: Law, prefixes: list[str]) -> Law:
    base, additions = law, law.response.additions
    bounds: dict[str, Any] = {x: as_numbers(additions[x]) for x in ("lb", "ub") if x in additions}
    base.known = {**base.known, **bounds}
    zeros = [key for key in prefixes if key != "truncated"]
    name = "".join(prefix for key, prefix in _PREFIXES.items() if key in prefixes) + base.name
    needs_cut = "truncated" in prefixes or ("hu" in prefixes and base.zero != "impossible")
    if prefixes and (
        len(zeros) > 1
        or base.kind in ("binary", "survival")
        or base.zero == "special"
        or (needs_cut and "lb" not in base.additions)
        or (zeros and bounds and not base.discrete)
    ):
        raise InputError(f"There is no family {name} for the response {base.response.text}.")
    if needs_cut and (base.discrete or not bounds):
        if base.support[0] == 0:
            raise InputError(f"{name} needs its bounds, as in y | trunc(lb = 1, ub = 10).")
        law = Truncated(law, 0.0)
    if zeros:
        law = WithZeros(law, zeros[0])
    if bounds:
        law = Truncated(
            law, "lb" if "lb" in bounds else -np.inf, "ub" if "ub" in bounds else np.inf
        )
    if base.sets and np.any(base.sets.entry):
        law = Delayed(law)
    law.name = name
    return law
