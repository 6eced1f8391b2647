"""One predictor in fitted or new rows, given draws."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.mixed.estimability import NO_PRIOR, undetermined_rows
from bayesmix.mixed.predictors import Predictor
from bayesmix.posterior.protocol import Effects
from bayesmix.terms.base import Term
from bayesmix.terms.levels import Contribution

Mode = Effects | Literal["known"]
""" "known" uses a known level's effects, and averages over those of a new one."""


class Linear:
    """One predictor in some rows. Methods take positions among them, and give (draws, rows)."""

    def __init__(
        self,
        predictor: Predictor,
        draws: xr.Dataset,
        new: Any,
        mode: Mode,
        streams: Mapping[Term, list[int]],
    ) -> None:
        self._predictor, self._draws, self._new = predictor, draws, new
        self._streams, self._mode, design = streams, mode, predictor.design
        by_level, rows = mode in ("include", "known"), design.rows
        if new is not None:
            rows = design.encode(new, by_level, slopes=mode == "average")
            if predictor.aliased.any():
                classical = NO_PRIOR in draws.attrs
                outside = undetermined_rows(design, rows.fixed, rows.index, classical)
                rows = replace(rows, offset=np.where(outside & classical, np.nan, rows.offset))
        self.rows, self._scales = rows, dict[str, Linear]()
        self.terms: dict[Term, Contribution] = {}
        self._valued, self._unknown = list[Term](), dict[Term, Any]()
        for term in (x for x in predictor.terms if mode != "zero" or not x.grouped):
            averaged = term.grouped and mode == "average"
            coded = (term.encode_unknown if averaged else term.encode_in)(
                predictor.title, new, rows
            )
            own = self.terms[term] = term.contribution(draws, coded, streams[term])
            if averaged:
                self._unknown[term] = None
                continue
            own.require_stored()
            self._valued.append(term)
            if mode == "known" and (is_new := own.leave_new()).any():
                self._unknown[term] = is_new
        self._monotonic = [(x.in_draws(draws), x.encode(new)) for x in predictor.monotonic]

    @property
    def uncertain(self) -> bool:
        """Whether some effects are left to be averaged over."""
        return bool(self._unknown)

    def factor(self, group: str, rows: Integers) -> Floats | float:
        """On the effects of a grouping factor."""
        if (scale := self._predictor.scales.get(group)) is None:
            return 1.0
        if group not in self._scales:
            self._scales[group] = Linear(scale, self._draws, self._new, "include", self._streams)
            # The average over a new stratum's scale has no closed form, so all share its draws.
            for own in self._scales[group].terms.values() if self._mode == "known" else ():
                own.codes = np.minimum(own.codes, own.n_known)
        return np.exp(self._scales[group].value(rows))

    def value(self, rows: Integers) -> Floats:
        """With the effects of the rows' levels, if those were asked for."""
        total = self._predictor.coefficients.value(self._draws, self.rows.fixed[rows])
        total += self.rows.offset[rows]
        for term in self._valued:
            total += self.terms[term].value(rows) * self.factor(term.group, rows)
        for effects, codes in self._monotonic:
            total += effects[:, codes[rows]]
        return total

    def covariance(self, other: "Linear", rows: Integers) -> Floats | float:
        """With another predictor, or itself, over the effects that are left to be averaged over."""
        total: Floats | float = 0.0
        for term, new in self._unknown.items():
            if term in other._unknown:
                own = self.terms[term]
                part = (
                    own.variance(rows) if other is self else own.covariance(other.terms[term], rows)
                )
                total += (
                    part * self.factor(term.group, rows) ** 2 * (1 if new is None else new[rows])
                )
        return total
