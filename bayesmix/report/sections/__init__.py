"""The parts of the report, one in each file."""

from bayesmix.discovery import import_modules

import_modules(__name__)
