"""Origins and units change no answer, and a part of a table is read as the whole was."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from tests.coxpotts.cohorts import FORMULA, cohort, quick

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")

# Each formula has coefficients that no origin changes, with their degrees in x, z and side.
FORMULAS = {
    "x + z + side": {"x": (1, 0, 0), "side": (0, 0, 1)},
    "x * z": {"x:z": (1, 1, 0)},
    "x + z * side": {"z:side": (0, 1, 1)},
    "x + arm * z": {"arm[T.b]:z": (0, 1, 0)},
    "I(x**2) + x + z": {"I(x ** 2)": (2, 0, 0)},
}
MODELS = {"pilots": {}, "one": {"colours": 1, "intervals": 2}, "bonds": {"partition": "bonds"}}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("seed", range(len(FORMULAS)), ids=list(FORMULAS))
def test_origins_and_units_change_nothing(seed, kind):
    terms, degrees = list(FORMULAS.items())[seed]
    rng, data = np.random.default_rng(seed), cohort(150, 1.5, seed)
    data = data.assign(
        side=(data.side + 1) / 2, time=np.ceil(data.time * 4) if seed % 2 else data.time
    )
    scales, unit = 10 ** rng.uniform(-4, 4, 3), 10 ** rng.uniform(-4, 4)
    other = data.assign(time=data.time * unit)
    other[["x", "z", "side"]] = (data[["x", "z", "side"]] + rng.uniform(-2000, 2000, 3)) * scales
    first, second = (
        bmx.CoxPotts(f"Surv(time, status) ~ {terms}", table, **MODELS[kind]).fit(
            20, 20, 1, seed=1, progress=False
        )
        for table in (data, other)
    )
    assert first.model.settings == second.model.settings
    # One seed gives the same chain, so only rounding error is left.
    close = partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-5)
    close(second.survival(other, [unit]), first.survival(data, [1.0]))
    close(second.predict(other) / unit, first.predict(data))
    close(second.log_likelihood() + data.status.to_numpy() * np.log(unit), first.log_likelihood())
    for label, powers in degrees.items():
        ours, theirs = (fit.summary().loc[label, ["mean", "sd"]] for fit in (second, first))
        close(ours * np.prod(scales**powers), theirs)


def test_a_stated_prior_is_on_the_coefficient_as_written():
    data = cohort().assign(z=lambda table: table.z + 3)
    fit = quick("Surv(time, status) ~ x * z", data, 200, colours=1, priors={"x": "Normal(0, 1e-4)"})
    assert fit.summary().loc["x", "sd"] == pytest.approx(1e-4, rel=0.2)


def test_a_model_that_depends_on_a_far_origin_warns():
    with pytest.warns(bmx.BayesmixWarning, match="Zero lies far from the values of z"):
        quick("Surv(time, status) ~ arm:z", cohort().eval("z = z + 2010"), 5, colours=1)


def test_durations_count_in_days():
    data, day = cohort(80), pd.Timedelta(days=1)
    plain = quick(FORMULA, data, colours=1, intervals=[1])
    timed = quick(FORMULA, data.assign(time=data.time * day), colours=1, intervals=[day])
    assert "day" in str(timed.model)
    np.testing.assert_allclose(
        timed.survival(data, [2 * day]), plain.survival(data, [2]), rtol=1e-4
    )
    np.testing.assert_allclose(timed.predict(horizon=day), plain.predict(horizon=1), rtol=1e-4)


@pytest.mark.parametrize("partition", ["colours", "bonds"])
@pytest.mark.parametrize("seed", range(4))
def test_a_part_keeps_the_cuts_and_the_rounding(seed, partition):
    data = cohort(600, seed=seed)
    data = data.assign(time=np.floor(data.time * 10)) if seed % 2 else data
    whole = bmx.CoxPotts(FORMULA, data, 3, partition, colours=1 if partition == "colours" else 2)
    part = whole.with_data(data.query("z < 0").head(40)).specification()
    for name in ("intervals", "rounding", "resolution"):
        assert part[name] == whole.specification()[name]
    with pytest.raises(bmx.InputError, match="cut at"):
        whole.with_data(data[data.time < data.time.quantile(0.3)])


@pytest.mark.parametrize("conventions", [1, 2])
def test_a_part_keeps_the_event_code(conventions):
    data = cohort().eval("status = status + 1")
    whole = bmx.CoxPotts(FORMULA, data, colours=1, conventions=conventions)
    for model in (whole, whole.one_cluster(), whole.with_data(data.query("status == 2"))):
        with pytest.raises(bmx.InputError, match="no events"):
            model.with_data(data.query("status == 1"))
