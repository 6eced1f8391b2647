"""Readers' heavy libraries, imported only when a file needs them."""

import importlib
from types import ModuleType

from bayesmix.errors import InputError


def import_extra(module: str, extra: str) -> ModuleType:
    """The module, or an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this format needs the package {module}. In the bayesmix folder, run: "
            f'pip install ".[{extra}]"'
        ) from error
