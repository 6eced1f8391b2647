"""From a family's name to a checked response."""

import re

from bayesmix.data.design.arrays import Response
from bayesmix.errors import InputError
from bayesmix.families.base import FAMILIES, Coding, Family
from bayesmix.families.normal import Gaussian


def _plain(name: object) -> str:
    return re.sub(r"[-_. ]", "", str(name)).lower()


def make_family(name: str, link: str | None, response: Response, coding: Coding) -> Family:
    """Check a response against the family of this name. Case and punctuation are free."""
    named = [f for f in FAMILIES.values() if _plain(name) in map(_plain, (f.name, *f.aliases))]
    if not named:
        raise InputError(f"There is no family {name!r}. Choose from {', '.join(sorted(FAMILIES))}.")
    chosen = named[0]
    if link is not None and _plain(link) not in chosen.links:
        raise InputError(
            f"The {chosen.name} family has no link {link!r}. Choose from {', '.join(chosen.links)}."
        )
    family = chosen(response, chosen.links[0] if link is None else _plain(link), coding)
    if coding.event is not None and family.kind != "binary":
        raise InputError(f"event= is for a binary response, which {response.text} is not here.")
    if coding.categories is not None and family.kind != "ordinal":
        raise InputError('categories= is for family="cumulative".')
    able = [own.name for own in family.parameters if own.by_row]
    of_sigma = coding.sigma is not None or ("sigma" in coding.modelled and "sigma" not in able)
    if not isinstance(family, Gaussian) and (coding.weights is not None or of_sigma):
        raise InputError(
            f"weights= and sigma= concern a residual SD, which the {chosen.name} family lacks. "
            "Give binomial totals through cbind(), and exposures through offset()."
        )
    if unable := [name for name in coding.modelled if name not in able]:
        raise InputError(
            f"The {chosen.name} family has no parameter {unable[0]} that takes a formula."
        )
    return family
