"""The response families. Any subclass of `Family` in this folder is one."""

from bayesmix.data.design.arrays import Response
from bayesmix.data.table.frames import listing, suggestion
from bayesmix.discovery import import_modules
from bayesmix.errors import InputError
from bayesmix.nlmm.family import FAMILIES, Family, Reading

import_modules(__name__)


def make_family(name: object, response: Response, reading: Reading) -> Family:
    """By default a Surv() response is Weibull, and any other Gaussian."""
    if name is None:
        name = "weibull" if response.function == "Surv" else "gaussian"
    known: dict[str, type[Family]] = {alias: each for each in FAMILIES for alias in each.names}
    if (family := known.get(str(name).strip().lower())) is None:
        choices = [each.names[0] for each in FAMILIES]
        hint = suggestion(str(name), known) or f" The choices are {listing(choices)}."
        raise InputError(f"There is no family {name!r}.{hint}")
    for option, value in vars(reading).items():
        stated = value != "constant" if option == "error" else value is not None
        if stated and option not in family.options:
            raise InputError(f"{option}= does not apply to the {family.names[0]} family.")
    return family(response, reading)
