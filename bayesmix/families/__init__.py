"""The response families. Defining a subclass of `Family`, here or anywhere, adds one."""

from bayesmix.discovery import import_modules

import_modules(__name__)
