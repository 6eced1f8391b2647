"""The terms of a linear predictor. Defining a subclass of `Term` with `calls` adds one."""

from bayesmix.discovery import import_modules

import_modules(__name__)
