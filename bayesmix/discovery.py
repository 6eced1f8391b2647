"""Importing a whole folder, so that a new family, term or section need not be listed anywhere."""

import pkgutil
from importlib import import_module


def import_modules(package: str) -> None:
    for entry in pkgutil.iter_modules(import_module(package).__path__, f"{package}."):
        import_module(entry.name)
