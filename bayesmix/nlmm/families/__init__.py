"""The response families. Any subclass of `Family` in this folder is one."""

from collections.abc import Sequence

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import Response
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.discovery import import_modules
from bayesmix.errors import InputError
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.families.several import Several
from bayesmix.nlmm.family import FAMILIES, Family, Reading

import_modules(__name__)


def make_family(
    name: object, response: Response, reading: Reading, labels: Sequence[str], which: Floats
) -> Family:
    """By default a Surv() response is Weibull, and any other Gaussian.

    `labels` are those of several responses, if any, and `which` numbers each row's.
    """
    if name is None:
        name = "weibull" if response.function == "Surv" else "gaussian"
    known: dict[str, type[Family]] = {alias: each for each in FAMILIES for alias in each.names}
    if (family := known.get(str(name).strip().lower())) is None:
        choices = [each.names[0] for each in FAMILIES if each.names]
        hint = suggestion(str(name), known) or f" The choices are {listing(choices)}."
        raise InputError(f"There is no family {name!r}.{hint}")
    for option, value in vars(reading).items():
        stated = value != "constant" if option == "error" else value is not None
        if stated and option not in family.options:
            raise InputError(f"{option}= does not apply to the {family.names[0]} family.")
    if labels and family is Gaussian and response.function is None:
        return Several(response, reading, labels, which)
    return family(response, reading)
