"""The response families. Any subclass of `Family` in this folder is one."""

import re

from bayesmix.data.terms import Response
from bayesmix.errors import InputError
from bayesmix.glmm.families.normal import Gaussian
from bayesmix.mixed.discovery import subclasses_in
from bayesmix.mixed.family import Coding, Family

FAMILIES = subclasses_in(__name__, Family)  # type: ignore[type-abstract]


def _plain(name: object) -> str:
    return re.sub(r"[-_. ]", "", str(name)).lower()


def make_family(name: str, link: str | None, response: Response, coding: Coding) -> Family:
    """Check a response against the family of this name. Case and punctuation are free."""
    named = [f for f in FAMILIES if _plain(name) in map(_plain, (f.name, *f.aliases))]
    if not named:
        known = ", ".join(family.name for family in FAMILIES)
        raise InputError(f"There is no family {name!r}. Choose from {known}.")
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
    if not isinstance(family, Gaussian) and not (coding.weights is None and coding.sigma is None):
        raise InputError(
            f"weights= and sigma= concern a residual SD, which the {chosen.name} family lacks. "
            "Give binomial totals through cbind(), and exposures through offset()."
        )
    return family
