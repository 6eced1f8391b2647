"""The levels of a term: their names, and their effects in some rows given a fit's draws."""

import itertools
import re
from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr

from bayesmix.arrays import Floats, Integers
from bayesmix.data.design.arrays import GroupRows, GroupTerm
from bayesmix.errors import InputError
from bayesmix.posterior.draws import flat_draws
from bayesmix.posterior.protocol import EffectVariable


class Stems:
    """Gives distinct names that are safe in PyMC and netCDF, whatever the user's own are."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def __call__(self, text: str) -> str:
        plain = "_".join(re.findall(r"[A-Za-z0-9]+", text))[:60] or "group"
        candidates = itertools.chain([plain], (f"{plain}_{k}" for k in itertools.count(2)))
        self._taken.add(stem := next(stem for stem in candidates if stem not in self._taken))
        return stem


class Levels:
    """The labels that users see for some levels' effects, and the names of their draws."""

    grouped = True
    """Whether `effects=` can switch it off. A curve is part of every prediction."""

    def __init__(self, term: GroupTerm, stem: str) -> None:
        self.group, self.levels, self.level_labels = term.group, term.levels, term.level_labels
        self.terms, self.stem = term.terms, stem
        self.variable, self.dims = f"effects_{stem}", (f"{stem}_level", f"{stem}_term")
        self.pairs = list(itertools.combinations(range(len(term.terms) * term.correlated), 2))
        """The correlated effects, as (earlier, later), in the order of their labels."""
        self.sds = [f"sd({name}|{term.group})" for name in term.terms]
        self.correlations = [
            f"cor({term.terms[i]},{term.terms[j]}|{term.group})" for i, j in self.pairs
        ]

    @property
    def effect_variable(self) -> EffectVariable:
        return EffectVariable(self.group, self.variable, self.levels, self.terms, self.grouped)

    @property
    def coords(self) -> dict[str, list[str]]:
        return {self.dims[0]: list(self.level_labels), self.dims[1]: list(self.terms)}


class Contribution:
    """What a term adds to the predictor of some rows, if its levels are independent.

    Methods take positions among those rows, and give (draws, rows). Codes beyond the known
    levels are of new ones, whose effects are drawn with the covariance that `root` gives.
    """

    def __init__(
        self,
        levels: Levels,
        draws: xr.Dataset,
        rows: GroupRows,
        root: Callable[[], Floats],
        stream: list[int],
    ) -> None:
        self._levels, self._root, self.stream = levels, root, stream
        self.codes, self.values, self._open = rows.codes, rows.values, rows.values
        self.known, self.n_known = flat_draws(draws, levels.variable), len(levels.levels)

    @cached_property
    def root(self) -> Floats:
        """Of a new level's covariance, as (draws, terms, terms)."""
        return self._root()

    def not_stored(self) -> InputError:
        other = ', or predict with effects="zero" or "average"' * self._levels.grouped
        return InputError(
            f"This needs the effects of {self._levels.group}, which the fit did not store. "
            f"Fit again with store_effects=True{other}."
        )

    def require_stored(self) -> None:
        if (self.codes < self.n_known).any() and not self.known.size:
            raise self.not_stored()

    def leave_new(self) -> np.ndarray:
        """Give new levels their mean in place of a draw, and mark the rows that have one."""
        if (is_new := self.codes >= self.n_known).any():
            zero_last = np.pad(self.known, ((0, 0), (0, 1), (0, 0)))
            self.replace(zero_last, np.minimum(self.codes, self.n_known))
        if is_new.ndim == 1:
            return is_new
        self._open = self.values * is_new
        return np.asarray(is_new.any(axis=1))

    def replace(self, effects: Floats, codes: Integers) -> None:
        self.known, self.n_known, self.codes = effects, effects.shape[1], codes

    def effects(self, codes: Integers) -> Floats:
        """As (draws, rows, terms)."""
        known = codes < self.n_known
        if known.all():
            return self.known.take(codes, axis=1)
        effects = np.empty((len(self.root), len(codes), self.root.shape[1]))
        if known.any():
            effects[:, known] = self.known.take(codes[known], axis=1)
        for code in np.unique(codes[~known]).tolist():
            # A stream for each level gives it the same effect in every block of rows.
            noise = np.random.default_rng([*self.stream, code]).normal(size=self.root.shape[:2])
            effects[:, codes == code] = np.einsum("dij,dj->di", self.root, noise)[:, None, :]
        return effects

    def value(self, rows: Integers) -> Floats:
        codes, values = self.codes[rows], self.values[rows].T
        if codes.ndim > 1:
            pairs = zip(codes.T, values, strict=True)
            return np.asarray(sum(self.effects(own)[..., 0] * weight for own, weight in pairs))
        effects = self.effects(codes)
        return np.asarray(sum(effects[..., j] * weight for j, weight in enumerate(values)))

    def _loadings(self, rows: Integers | slice) -> Floats:
        values = self._open[rows]
        return np.linalg.norm(values, axis=1, keepdims=True) if self.codes.ndim > 1 else values

    def variance(self, rows: Integers) -> Floats:
        """Of the value, when nothing is known of the rows' effects."""
        return np.asarray(np.square(self._loadings(rows) @ self.root).sum(axis=-1))

    def covariance(self, other: "Contribution", rows: Integers) -> Floats:
        """The same between this term's values in two predictors."""
        one, two = (each._loadings(rows) @ self.root for each in (self, other))
        return np.asarray((one * two).sum(axis=-1))

    def typical_variance(self) -> Floats:
        """Its mean over all the rows, as (draws, 1)."""
        values = self._loadings(slice(None))
        products = values.T @ values / len(values)
        return np.asarray(np.einsum("dik,ij,djk->d", self.root, products, self.root)[:, None])


class DenseContribution(Contribution):
    """That of a basis, which has no new levels."""

    def __init__(self, levels: Levels, draws: xr.Dataset, rows: GroupRows) -> None:
        first = GroupRows(rows.codes[:, 0], rows.values)
        super().__init__(levels, draws, first, lambda: np.empty(0), [])

    def value(self, rows: Integers) -> Floats:
        return np.asarray(self.known[..., 0] @ self.values[rows].T)
