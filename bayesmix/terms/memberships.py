"""Independent effects with one SD: (1 | mm(a, b)), and mgcv's s(g, bs="re")."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesmix.arrays import Floats
from bayesmix.data.design.arrays import GroupRows, Rows
from bayesmix.data.design.grouping import learn_grouping
from bayesmix.data.formula.syntax import Call, Name, Node, column_names, label, listed
from bayesmix.data.table.factors import Factor, as_factor, warn_of_similar_levels
from bayesmix.data.table.frames import column_labels, describe_rows
from bayesmix.engine.latent import Precision
from bayesmix.priors.blocks import Block, Library
from bayesmix.priors.defaults import default_prior
from bayesmix.terms.arguments import Arguments
from bayesmix.terms.base import Setting
from bayesmix.terms.penalties import scaled_precision
from bayesmix.terms.written import WrittenTerm


class Exchangeable(WrittenTerm):
    def _finish(self, label: str) -> None:
        unit = 1 / np.sqrt(np.square(self.fitted.values).sum(axis=1).mean())
        defaults = self.setting.defaults
        prior = default_prior("HalfNormal", defaults.spread * unit)
        self.blocks = [Block("sd", [label], [prior], [defaults.sd_start * unit], ["sd"])]

    def facts(self) -> Mapping[str, str]:
        return {f"Levels of {self.name}": f"{len(self.levels):,}"}

    def precision(self) -> Precision:
        return scaled_precision(sparse.eye_array(len(self.levels)))

    def effects(self, library: Library, free: Sequence[Any], standard: Any) -> Any:
        return standard * free[0][..., None]

    def standardise(self, free: Sequence[Floats], effects: Floats) -> Floats:
        return effects / free[0][..., None]


class Memberships(Exchangeable):
    """A row belongs to several levels, with weights that are scaled to sum to 1."""

    calls = ("mm",)

    def __init__(self, call: Call, setting: Setting) -> None:
        super().__init__(
            arguments := Arguments(call, setting.design, ("weights", "scale")), setting
        )
        self._weights = listed(arguments.given["weights"]) if "weights" in arguments.given else []
        if len(call.arguments) < 2 or len(self._weights) not in (0, len(call.arguments)):
            raise arguments.refuse(
                "give two or more columns of levels, and as many weights if any, as in "
                "mm(a, b, weights=cbind(wa, wb))."
            )
        warn_of_similar_levels(self.name, members := self._members(None))
        self._grouping = learn_grouping((Name(self.name),), [members])[0]
        self.set_levels(self._grouping.levels, self._grouping.level_labels, ["Intercept"])
        self.fitted = self.encode(None, setting.design.rows)
        self._finish(f"sd({setting.parameter or 'Intercept'}|{label(call)})")

    def _members(self, new: Any) -> Factor:
        columns = [self.arguments.column(x, new).astype(object) for x in self.arguments.variables]
        return as_factor(pd.concat(columns, ignore_index=True).rename(self.name).infer_objects())

    def _shares(self, new: Any, rows: Rows) -> Floats:
        arguments, weights = (
            self.arguments,
            np.ones((len(rows.index), len(self.arguments.variables))),
        )
        for j, node in enumerate(self._weights):
            weights[:, j] = arguments.numbers(node, new)
        if (bad := (weights < 0).any(axis=1) | ~weights.any(axis=1)).any():
            where = describe_rows(rows.index, bad)
            raise arguments.refuse(f"the weights are negative, or all zero, in {where}.")
        scaled = arguments.each("scale", True, 1)[0]
        return weights / weights.sum(axis=1, keepdims=True) if scaled else weights

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        weights, (codes, n_new) = (
            self._shares(new, rows),
            self._grouping.encode([self._members(new)]),
        )
        codes = codes.reshape(-1, len(weights)).T
        for first, second in combinations(range(codes.shape[1]), 2):
            same = codes[:, first] == codes[:, second]
            weights[same, first] += weights[same, second]
            weights[same, second] = 0.0
        return GroupRows(codes, weights, n_new)

    def encode_unknown(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        if new is None or set(column_names(*self.arguments.variables)) <= set(column_labels(new)):
            return self.encode(new, rows)
        weights = self._shares(new, rows)
        return GroupRows(np.zeros(weights.shape, np.intp), weights)


class RandomSmooth(Exchangeable):
    """The factors among its variables give the levels, and any numbers multiply the effect."""

    def __init__(self, arguments: Arguments, setting: Setting) -> None:
        super().__init__(arguments, setting)
        nodes = [*arguments.variables, *filter(None, [arguments.given.get("by")])]
        self._factors = [node for node in nodes if arguments.is_factor(node)]
        self._numbers = [node for node in nodes if node not in self._factors]
        if not self._factors:
            name = label(arguments.variables[-1])
            raise arguments.refuse(f"it needs a factor. If {name} is one, write factor({name}).")
        factors = [arguments.factor(node) for node in self._factors]
        self._grouping = learn_grouping(tuple(self._factors), factors)[0]
        self.set_levels(self._grouping.levels, self._grouping.level_labels)
        self.fitted = self.encode(None, setting.design.rows)
        if not self.fitted.values.any():
            raise arguments.refuse("its numbers are zero in every row.")
        self._finish(f"sd({self.name})")

    def uses(self) -> tuple[Sequence[Node], Sequence[Node]]:
        return self._numbers, self._factors

    def _product(self, new: Any, rows: Rows) -> Floats:
        numbers = (self.arguments.numbers(node, new) for node in self._numbers)
        return np.asarray(np.prod([np.ones(len(rows.index)), *numbers], axis=0)[:, None])

    def encode(self, new: Any, rows: Rows) -> GroupRows:
        codes, n_new = self._grouping.encode([self.arguments.factor(x, new) for x in self._factors])
        return GroupRows(codes, self._product(new, rows), n_new)

    def encode_unknown(self, predictor: str, new: Any, rows: Rows) -> GroupRows:
        return GroupRows(np.zeros(len(rows.index), np.intp), self._product(new, rows))
