import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx


def test_inverse_matches_the_tabular_method_with_inbreeding():
    rng, size = np.random.default_rng(1), 40
    parents = np.array([rng.integers(max(i - 7, 0), i + 1, 2) for i in range(size)])
    parents[rng.random(parents.shape) < 0.15] = 0
    table = np.zeros((size + 1, size + 1))
    for i, (sire, dam) in enumerate(parents, 1):
        table[i, :i] = table[:i, i] = (table[sire, :i] + table[dam, :i]) / 2
        table[i, i] = 1 + table[sire, dam] / 2
    pedigree = pd.DataFrame(
        {"animal": np.arange(size) + 1, "sire": parents[:, 0], "dam": parents[:, 1]}
    )
    # Shuffled, with NaN for unknown dams, and with the first founder left out.
    pedigree = (
        pedigree.assign(dam=pedigree.dam.replace(0, np.nan)).iloc[1:].sample(frac=1, random_state=1)
    )
    found = bmx.pedigree_precision(pedigree)
    order = np.array(found.labels, int)
    assert table.diagonal().max() > 1.3
    np.testing.assert_allclose(found.matrix @ table[np.ix_(order, order)], np.eye(size), atol=1e-10)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([("a", "b", None), ("b", "a", None)], "their own ancestors"),
        ([("a", "b", None), ("a", "c", None)], "'a' has two rows"),
        ([("a", "b", None), (None, "c", None)], "names no animal in 1 row, row 1"),
    ],
)
def test_impossible_pedigrees_are_named(rows, message):
    with pytest.raises(bmx.InputError, match=message):
        bmx.pedigree_precision(pd.DataFrame(rows, columns=["animal", "sire", "dam"]))
