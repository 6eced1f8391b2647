"""Rows of weight zero, and interactions with empty cells."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from tests.test_origins_and_units import growth


@pytest.mark.parametrize("seed", range(3))
def test_rows_of_weight_zero_count_for_nothing_and_are_predicted(seed, tmp_path):
    rng, data = np.random.default_rng(seed), growth(seed)
    data["w"] = rng.uniform(0.5, 2, len(data)) * (rng.random(len(data)) > 0.2) * (data.g != 4)
    data.loc[data.w == 0, "y"] = 1e6
    whole, part = (
        bmx.GLMM("y ~ scale(t) + (1 | g)", table, weights="w")
        for table in (data, data.query("w > 0"))
    )
    pd.testing.assert_frame_equal(whole.estimate().summary(), part.estimate().summary())
    fit = bmx.load(whole.fit(seed=1).save(tmp_path / "fit.nc"))
    reference = part.fit(seed=1)
    pd.testing.assert_frame_equal(fit.summary(), reference.summary())
    pd.testing.assert_frame_equal(fit.predict(seed=2), reference.predict(data, seed=2))
    assert "weight 0" in str(whole)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [
        lambda terms, data: bmx.GLMM(f"y ~ x + {terms} + (1 | g)", data),
        lambda terms, data: bmx.GLMM(f"count ~ x + {terms} + (1 | g)", data, "poisson"),
        lambda terms, data: bmx.GLMM(f"grade ~ x + {terms} + (1 | g)", data, "cumulative"),
        lambda terms, data: bmx.PRIMM(f"count ~ x + {terms}", data),
    ],
)
def test_an_empty_cell_gives_the_fit_of_the_cells_that_have_rows(make, seed):
    data = growth(seed).assign(site=lambda d: np.array(list("pqr"))[d.t.astype(int) % 3])
    data["cell"] = data.arm + data.site
    empty = data.cell == ["ap", "br", "aq"][seed]
    with pytest.warns(bmx.BayesmixWarning, match="cannot be estimated"):
        found = make("arm * site", data[~empty]).estimate()
    cells = make("cell", data[~empty]).estimate()
    assert found.summary()["estimate"].isna().sum() == 1
    assert found.log_likelihood == pytest.approx(cells.log_likelihood, 1e-7)
    np.testing.assert_allclose(found.summary().loc["x"], cells.summary().loc["x"], 2e-3)
    with pytest.warns(bmx.BayesmixWarning, match="Those predictions are NaN"):
        predicted = found.predict(data)["mean"]
    assert predicted.isna().equals(empty)
    np.testing.assert_allclose(predicted[~empty], cells.predict()["mean"], 1e-3)
