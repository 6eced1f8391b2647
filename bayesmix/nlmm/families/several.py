"""Several measured responses in one column, each with an error of its own."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayesmix.arrays import Floats
from bayesmix.data.table.frames import listing
from bayesmix.errors import InputError
from bayesmix.nlmm.curves import Tensor
from bayesmix.nlmm.families.normal import Gaussian
from bayesmix.nlmm.family import WHICH, Named, Reading


class Several(Gaussian):
    """Each row follows one of `parts`, and `own[WHICH]` says which."""

    names = ()

    def __init__(
        self, response: Any, reading: Reading, labels: Sequence[str], which: Floats
    ) -> None:
        errors: Any = reading.error
        errors = errors if isinstance(errors, Mapping) else dict.fromkeys(labels, errors)
        if sorted(errors := {str(key): own for key, own in errors.items()}) != sorted(labels):
            raise InputError(
                f"error must have one entry for each of {listing(labels)}, but has "
                f"{listing(list(errors))}."
            )
        self.response, self.name, self.error = response, Gaussian.names[0], "several"
        self.parts: dict[str, Gaussian] = {}
        self._labels: list[dict[str, str]] = []
        self._which, self.columns = which, list(np.empty((3, len(which))))
        for number, label in enumerate(labels):
            if not (rows := which == number).any():
                raise InputError(f"No row holds the response {label!r}. Remove it from switch().")
            limit, below = (x if x is None else x[rows] for x in (reading.limit, reading.below))
            own = replace(response, columns=tuple(each[rows] for each in response.columns))
            self.parts[label] = part = Gaussian(own, Reading(errors[label], limit, below))
            self._labels.append({x: f"{x}_{label}" for x in part.errors})
            for whole, column in zip(self.columns, part.columns, strict=True):
                whole[rows] = column
        self.errors = [label for each in self._labels for label in each.values()]
        self.censored = sum(part.censored for part in self.parts.values())

    def _recorded(self, values: Floats) -> list[Floats]:
        self.parts = {label: copy(part) for label, part in self.parts.items()}
        for number, part in enumerate(self.parts.values()):
            part.columns = part._recorded(values[self._which == number])
        return super()._recorded(values)

    def allowing_limits(self) -> Gaussian:
        family = copy(self)
        family.parts = {label: part.allowing_limits() for label, part in self.parts.items()}
        return family

    def _by_part(
        self, of: Callable[..., Sequence[Any]], own: Named, library: Any, *values: Any
    ) -> list[Any]:
        """Choose among `of(part, own, *values)`. In others' rows a part gets harmless values."""
        results: list[Any] = []
        for number, (part, labels) in enumerate(
            zip(self.parts.values(), self._labels, strict=True)
        ):
            mine = np.equal(own[WHICH], number) if library is np else pt.eq(own[WHICH], number)
            named = {name: own[label] for name, label in labels.items()}
            found = of(part, named, *(library.where(mine, each, 1.0) for each in values))
            pairs = zip(found, results or found, strict=True)
            results = [library.where(mine, new, old) for new, old in pairs]
        return results

    def location_and_sd(self, curve: Any, own: Named, library: Any = np) -> tuple[Any, Any]:
        location, sd = self._by_part(
            lambda part, named, f: part.location_and_sd(f, named, library), own, library, curve
        )
        return location, sd

    def _standardised(self, curve: Any, own: Named, values: Any, library: Any) -> tuple[Any, Any]:
        def of(part: Gaussian, named: Named, f: Any, y: Any) -> tuple[Any, Any]:
            return part._standardised(f, named, y, library)

        z, log_unit = self._by_part(of, own, library, curve, values)
        return z, log_unit

    def log_density(self, curve: Tensor, own: Named, data: Sequence[Tensor]) -> Tensor:
        def of(part: Gaussian, named: Named, f: Tensor, y: Tensor) -> list[Tensor]:
            return [part.log_density(f, named, [y, *data[1:]])]

        return self._by_part(of, own, pt, curve, data[0])[0]

    def moments(self, curve: Floats, own: Named) -> tuple[Floats, Floats]:
        mean, variance = self._by_part(
            lambda part, named, f: part.moments(f, named), own, np, curve
        )
        return mean, variance

    def simulate(self, curve: Floats, own: Named, rng: np.random.Generator) -> Floats:
        drawn = self._by_part(lambda part, named, f: [part.simulate(f, named, rng)], own, np, curve)
        return np.asarray(drawn[0])

    def _joined(self, of: Callable[[Gaussian], Mapping[str, Any]]) -> dict[str, Any]:
        pairs = zip(self.parts.values(), self._labels, strict=True)
        return {labels[name]: value for part, labels in pairs for name, value in of(part).items()}

    def error_scales(self) -> dict[str, float]:
        return self._joined(Gaussian.error_scales)

    def error_starts(self, curve: Floats) -> dict[str, float]:
        rows = {id(part): self._which == k for k, part in enumerate(self.parts.values())}
        return self._joined(lambda part: part.error_starts(curve[rows[id(part)]]))

    @property
    def dispensable(self) -> Sequence[str]:
        return list(self._joined(lambda part: dict.fromkeys(part.dispensable)))

    def facts(self) -> dict[str, str]:
        errors = ", ".join(f"{part.error} for {label}" for label, part in self.parts.items())
        return super().facts() | {"Error": errors}
