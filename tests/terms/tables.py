"""Synthetic rows with a little of everything that terms describe."""

import numpy as np
import pandas as pd

import bayesmix as bmx

# A grid of three by three, a pair of areas apart from it, and an island.
PAIRS = [(f"a{i}", f"a{i + 1}") for i in range(9) if i % 3 < 2]
PAIRS += [*((f"a{i}", f"a{i + 3}") for i in range(6)), ("b0", "b1"), ("c0", None)]
AREAS = [*(f"a{i}" for i in range(9)), "b0", "b1", "c0"]
VISITS = np.array([0, 1, 2, 4, 5, 8, 9, 10, 11, 13])


def table(n_groups=16, seed=0):
    """The area a4 has no rows."""
    rng, n = np.random.default_rng(seed), n_groups * len(VISITS)
    g, visit = np.repeat(np.arange(n_groups), len(VISITS)), np.tile(VISITS, n_groups)
    grids = {"x": [0, 0.1, 0.25, 0.4, 0.6, 0.7, 0.9, 1], "u": [0, 1, 3, 4], "v": [-1, 0, 0.5, 2]}
    rows = pd.DataFrame({name: rng.permutation(np.resize(x, n)) * 1.0 for name, x in grids.items()})
    rows = rows.assign(
        g=g,
        visit=visit,
        when=visit + rng.uniform(0, 0.8, n),
        w=rng.normal(size=n),
        f=rng.permutation(np.resize(["p", "q"], n)),
        dose=rng.permutation(np.arange(n) % 4),
        area=rng.permutation(np.resize([x for x in AREAS if x != "a4"], n)),
        first=rng.permutation(np.arange(n) % 9),
        second=rng.integers(0, 9, n),
        share=rng.uniform(0.2, 1, n),
    )
    noise = rng.normal(size=(n_groups, 14))
    for t in range(1, 14):
        noise[:, t] = 0.6 * noise[:, t - 1] + 0.8 * noise[:, t]
    members, areas = rng.normal(0, 0.5, 9), dict(zip(AREAS, rng.normal(0, 0.4, 12), strict=True))
    eta = (
        0.5 * np.sin(5 * rows.x)
        + 0.3 * rows.w
        + 0.3 * (rows.dose > 1)
        + 0.3 * np.cos(rows.u) * rows.v
    )
    eta += (members[rows["first"]] + members[rows.second]) / 2 + rows.area.map(areas)
    eta += 0.3 * np.sin(visit / 2) + 0.6 * noise[g, visit]
    return rows.assign(y=eta + 0.1 * rng.normal(size=n), count=rng.poisson(np.exp(1 + eta)))


def model(formula, data=None, family=None, **options):
    family = family or ("poisson" if formula.startswith("count") else "gaussian")
    maps = {"area": PAIRS} if "(area)" in formula else None
    return bmx.GLMM(formula, table() if data is None else data, family, neighbours=maps, **options)
