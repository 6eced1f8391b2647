"""Finding the response families, so that a new one need not be listed anywhere."""

import pkgutil
from importlib import import_module
from inspect import isabstract, isclass
from typing import TypeVar

Base = TypeVar("Base")


def subclasses_in(package: str, base: type[Base]) -> tuple[type[Base], ...]:
    """The concrete, public subclasses that the package's own modules define."""
    found = []
    for entry in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
        found += [
            value
            for name, value in vars(import_module(entry.name)).items()
            if isclass(value) and issubclass(value, base) and value.__module__ == entry.name
            if not (isabstract(value) or name.startswith("_"))
        ]
    return tuple(found)
