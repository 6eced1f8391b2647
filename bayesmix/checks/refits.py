"""Fitting a model again without some rows, where importance sampling cannot be trusted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesmix.arrays import Integers
from bayesmix.checks.parts import without_rows
from bayesmix.errors import InputError
from bayesmix.posterior.posterior import Posterior
from bayesmix.posterior.protocol import Model
from bayesmix.running.tasks import run_tasks

Scorer = Callable[[Posterior, Integers, np.random.Generator], float]
"""From a fit, and the positions of the rows that it lacks, to their joint log density."""


@dataclass(frozen=True)
class Refits:
    """How to fit again."""

    seed: int
    n_jobs: int | None
    options: Mapping[str, Any]

    @classmethod
    def of(
        cls, fit: Posterior, wanted: bool, n_jobs: int | None, options: Mapping[str, Any]
    ) -> "Refits | None":
        if not wanted:
            if options:
                raise InputError(f"{next(iter(options))}= applies only with refit=True.")
            return None
        sizes = {"draws": fit.posterior.sizes["draw"], "chains": fit.posterior.sizes["chain"]}
        rest = sizes | dict(options)
        return cls(rest.pop("seed", fit.seed), n_jobs, rest)

    def run(
        self, model: Model, left_out: Mapping[int, Integers], scorer: Scorer, progress: bool
    ) -> dict[int, float]:
        """Score each set of rows. One whose fit fails is announced, and has no entry."""
        tasks = {
            number: partial(self._one, model, number, rows, scorer)
            for number, rows in left_out.items()
        }
        return run_tasks(tasks, "refits", self.n_jobs, progress).results

    def _one(self, model: Model, number: int, rows: Integers, scorer: Scorer) -> float:
        rng = np.random.default_rng([self.seed, number])
        rest = without_rows(model, np.delete(np.arange(len(model.fitted_data)), rows))
        return scorer(rest.fit(**self.options, seed=rng, progress=False), rows, rng)
