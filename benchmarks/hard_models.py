"""The designs on which lme4 struggles. All but InstEval are synthetic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesmix.datasets.catalogue import load_dataset

_SDS = 0.5, 0.3, 0.2, 0.1, 0.1, 0.0, 0.0, 0.0


def maximal(binary: bool, subjects: int = 56, items: int = 32, seed: int = 1) -> pd.DataFrame:
    """Subjects crossed with items in a 2 × 2 × 2 Latin square, with slopes for both."""
    rng = np.random.default_rng(seed)
    subject, item = np.divmod(np.arange(subjects * items), items)
    a, b, c = (((subject + item) >> bit & 1) - 0.5 for bit in range(3))
    columns = np.column_stack([np.ones(len(a)), a, b, c, a * b, a * c, b * c, a * b * c])
    effects = rng.normal(0, _SDS, (subjects, 8))[subject] + rng.normal(0, _SDS, (items, 8))[item]
    predictor = (columns * effects).sum(axis=1) + 0.3 * a + 0.2 * b
    y = rng.binomial(1, expit(predictor)) if binary else rng.normal(predictor)
    return pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "subject": subject, "item": item})


def crossed(rows: int, binary: bool, seed: int = 1) -> pd.DataFrame:
    """Users crossed at random with items: 50 rows for each user, and 200 for each item."""
    rng = np.random.default_rng(seed)
    user, item, x = (
        rng.integers(rows // 50, size=rows),
        rng.integers(rows // 200, size=rows),
        rng.normal(size=rows),
    )
    predictor = (
        0.3 * x + rng.normal(0, 0.7, rows // 50)[user] + rng.normal(0, 0.5, rows // 200)[item]
    )
    y = rng.binomial(1, expit(predictor)) if binary else rng.normal(predictor)
    return pd.DataFrame({"y": y, "x": x, "user": user, "item": item})


@dataclass(frozen=True)
class HardModel:
    formula: str
    family: str
    data: Callable[[], pd.DataFrame]


def _slopes(terms: str) -> str:
    return f"y ~ {terms} + ({terms} | subject) + ({terms} | item)"


CROSSED = "y ~ x + (1 | user) + (1 | item)"
HARD = {
    "ab-gaussian": HardModel(_slopes("a * b"), "gaussian", partial(maximal, False)),
    "ab-binary": HardModel(_slopes("a * b"), "bernoulli", partial(maximal, True)),
    "abc": HardModel(_slopes("a * b * c"), "gaussian", partial(maximal, False)),
    "insteval": HardModel(
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
        "gaussian",
        partial(load_dataset, "lme4::InstEval"),
    ),
}
