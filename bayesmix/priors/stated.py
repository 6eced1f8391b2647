"""Finding the prior that a user stated for a parameter."""

import difflib
from collections.abc import Mapping, Sequence

from bayesmix.errors import InputError, warn
from bayesmix.priors.laws import Prior, parse_prior

CLASSES = ("beta", "sd", "cor")


class Stated:
    """The user's priors, by label or class. Spaces matter only where they tell labels apart."""

    def __init__(self, priors: object, parameters: Mapping[str, Sequence[str]]) -> None:
        if not isinstance(priors, Mapping):
            raise InputError('priors must be a dict, such as {"sd": "HalfNormal(2.5)"}.')
        self._priors = {str(key): parse_prior(text, str(key)) for key, text in priors.items()}
        self._offered = list(CLASSES)
        self._labels = {label for labels in parameters.values() for label in labels}
        # A spare class is harmless, unless it may have been meant for a column of that name.
        self._unused = set(self._priors) - (set(CLASSES) - self._labels)

    def _spellings(self, key: str) -> list[str]:
        found = [
            stated
            for stated in self._priors
            if stated == key or (stated not in self._labels and squeezed(stated) == squeezed(key))
        ]
        if len(found) > 1:
            raise InputError(f"There are two priors for {key}: {found[0]!r} and {found[1]!r}.")
        return found

    def peek(self, key: str) -> Prior | None:
        """The prior under this key, which is not thereby counted as used."""
        return next((self._priors[stated] for stated in self._spellings(key)), None)

    def has(self, *keys: str) -> bool:
        return any(map(self.peek, keys))

    def find(self, *keys: str, correlation: bool = False) -> Prior | None:
        """The prior under the first of these keys that has one."""
        self._offered += keys
        found = [stated for key in keys for stated in self._spellings(key)]
        if not found:
            return None
        self._unused -= set(found)
        prior = self._priors[found[0]]
        if correlation != (prior.name == "LKJ"):
            raise InputError(
                f"The prior for {found[0]} is {prior}, but correlations, and nothing else, "
                "take LKJ(eta)."
            )
        return prior

    def check_all_used(self, family: str) -> None:
        for key in sorted(self._unused):
            if key == "sigma":
                warn(f"The {family} family has no sigma, so that prior is not used.")
                continue
            if key in CLASSES:
                warn(f"The prior for the class {key} is not used. For the column, write `{key}`.")
                continue
            keys = list(dict.fromkeys(self._offered))
            close = difflib.get_close_matches(key, keys, n=1)
            hint = f"Did you mean {close[0]!r}? " if close else ""
            raise InputError(
                f"There is a prior for {key!r}, but no such parameter. {hint}"
                f"This model takes priors for {', '.join(keys[:30])}."
            )


def squeezed(key: str) -> str:
    return "".join(key.split())
