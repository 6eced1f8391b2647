"""A term from outside the package: walk(t), a random walk over t = 0, 1, 2 and so on."""

import math

import numpy as np
from scipy import sparse

from bayesmix.data.design.arrays import GroupRows, GroupTerm
from bayesmix.engine.latent import Precision
from bayesmix.kernels.precisions import precision_weights
from bayesmix.terms.base import Term
from bayesmix.terms.levels import Contribution


@precision_weights
def _weights(parameters, table, weights, scratch):
    weights[0] = parameters[0] ** -2
    return -table[0] * math.log(parameters[0])


class Walk(Term):
    calls = ("walk",)

    def __init__(self, call, setting):
        self._time, self._design = call.arguments[0], setting.design
        self.fitted = self.encode(None, None)
        times = range(self.fitted.codes.max() + 1)
        name = f"walk({self._time.name})"
        super().__init__(GroupTerm(name, times, [*map(str, times)], ("Intercept",), False), setting)
        self.blocks = [self.sd_block([f"sd({setting.label(name)})"], [1 / math.sqrt(len(times))])]

    def encode(self, new, rows):
        times = self._design.evaluate(self._time, new).to_numpy(int)
        return GroupRows(times, np.ones((len(times), 1)))

    def precision(self):
        steps = sparse.eye_array(len(self.levels)) - sparse.eye_array(len(self.levels), k=-1)
        return Precision([steps.T @ steps], _weights, [len(self.levels)])

    def effects(self, library, free, standard):
        return free[0][..., None] * library.cumsum(standard, axis=-2)

    def standardise(self, free, effects):
        return np.diff(effects, axis=-2, prepend=0) / free[0][..., None]

    def contribution(self, draws, rows, stream):
        sd = self.reported_values(draws)[0]
        return _Onward(self, draws, rows, lambda: sd[..., None], stream)


class _Onward(Contribution):
    """Later times go on from the last one. `root` is that of one step."""

    def effects(self, codes):
        later = np.arange(self.n_known, codes.max(initial=0) + 1)
        steps = np.concatenate([self.known[:, -1:], super().effects(later)], axis=1)
        return np.concatenate([self.known[:, :-1], steps.cumsum(axis=1)], axis=1)[:, codes]

    def variance(self, rows):
        return super().variance(rows) * (self.codes[rows] + 1)
