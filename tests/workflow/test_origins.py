"""A covariate's origin and unit change no selection. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix import workflow

ORIGINS = [(2010, 1), (2010e-6, 1e-6), (-2010e5, 1e5)]


def visits(seed, curvature, n=400):
    rng = np.random.default_rng(seed)
    t, x, g = rng.integers(0, 9, n) - 4.0, rng.normal(size=n), np.arange(n) % 10
    predictor = 0.3 * t * (not curvature) + curvature * (t**2 - 6) + x + rng.normal(0, 0.7, 10)[g]
    columns = {"t": t, "x": x, "noise": rng.normal(size=n), "g": g.astype(str)}
    return pd.DataFrame(columns).assign(y=rng.logistic(size=n) < predictor)


@pytest.mark.parametrize(("seed", "curvature"), [(0, 0), (1, 0), (2, 0.15), (3, 0.15)])
def test_a_year_and_its_square_are_selected_alike_at_any_origin(seed, curvature):
    def select(data):
        model = bmx.GLMM("y ~ t + I(t^2) + x + noise", data, "bernoulli")
        assert not model.describe().cautions
        return workflow.select_terms(model).table

    data = visits(seed, curvature)
    right = select(data)
    assert right.kept["t"]
    for origin, unit in ORIGINS:
        found = select(data.assign(t=origin + unit * data.t))
        assert found.kept.tolist() == right.kept.tolist()
        # Beside its square, the test of t is that of the slope at zero.
        np.testing.assert_allclose(found.wald[1:], right.wald[1:], rtol=1e-3)


def test_tests_of_factors_are_alike_at_any_origin():
    def statistic(data):
        model = bmx.GLMM("y ~ t + I(t^2) + x + g", data, "bernoulli")
        table = workflow.factor_tests(model, progress=False)
        assert table.note["g"] == ""
        return table.statistic["g"]

    data = visits(4, 0.15)
    right = statistic(data)
    for origin, unit in ORIGINS:
        assert statistic(data.assign(t=origin + unit * data.t)) == pytest.approx(right, abs=0.01)
