"""Storage types, parts of a table and rounded times in an NLMM. All data are synthetic."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesmix as bmx
from bayesmix import Parameter

QUIET = {"seed": 1, "progress": False}
LIFE = {"life": Parameter(3.0, "log", "x")}


def spells(n_subjects=30):
    """Exponential times, so a shape of 1, whose logarithm has a slope of -0.6 and an SD of 0.5."""
    rng, subject = np.random.default_rng(1), np.arange(6 * n_subjects) // 6
    x, frailty = rng.normal(size=(2, n_subjects))[:, subject]
    time = rng.exponential(3 * np.exp(-0.6 * x + 0.5 * frailty))
    return pd.DataFrame({"id": subject, "x": x, "time": np.minimum(time, 6), "seen": time < 6})


def numbers(model, new):
    """All that the model computes from its table and from new rows, under fixed draws."""
    rng, rows = np.random.default_rng(1), np.arange(len(new))
    draws = model.sample_prior(3, rng)
    fitted, other = (model.predictive(draws, each, "include", rng) for each in (None, new))
    return np.array([fitted.log_likelihood(rows), other.expected(rows)])


STORAGE = {
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": lambda table: pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "object": lambda table: table.astype(object),
    "single": lambda table: table.astype(dict.fromkeys(["x", "time", "floor"], "float32")),
    "durations": lambda table: table.assign(time=pd.to_timedelta(table.time, unit="D")),
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Surv(time, seen) ~ life", {}),
        ("y ~ life * exp(-time / 5) + (time > 0.2)", {"limit": "floor", "time": "time"}),
        ("y ~ life + time", {"below": "seen"}),
        ("time ~ life", {"error": "exponential"}),
        ("seen ~ life - time", {"family": "bernoulli"}),
        ("y ~ life * time", {"family": "poisson"}),
        ("y ~ life - time", {"family": "cumulative"}),
    ],
)
def test_storage_types_give_one_answer(formula, options, storage):
    table = spells().assign(x=lambda d: d.x.round(2), time=lambda d: d.time.round(2) + 0.1)
    table = table.assign(time=table.time.round(2), y=np.arange(180) % 4, floor=0.3)
    table["arm"] = np.where(table.id % 2, "b", "a")
    parameters = {"life": Parameter(3.0, "log", "x + arm")}
    found = [
        numbers(bmx.NLMM(formula, each, "id", parameters, **options), each)
        for each in (table, STORAGE[storage](table))
    ]
    np.testing.assert_allclose(*found, rtol=1e-9)


def test_a_part_in_which_nobody_died_is_not_read_as_all_deaths():
    table = spells().assign(status=lambda d: 1 + (d.seen & (d.id > 9)))
    model = bmx.NLMM("Surv(time, status) ~ life", table, "id", LIFE)
    with pytest.raises(bmx.InputError, match="no events"):
        model.with_data(table.query("id <= 9"))


def test_a_part_keeps_the_event_and_the_reference_level():
    table = spells().assign(
        state=lambda d: pd.Categorical(np.where(d.seen, "dead", "alive"), ["dead", "alive"]),
        arm=lambda d: pd.Categorical(np.array(list("abc"))[d.id % 3], list("cab")),
    )
    parameters = {"odds": Parameter(0.0, covariates="arm")}
    model = bmx.NLMM("state ~ odds", table, "id", parameters, family="bernoulli")
    part = model.with_data(model.data.iloc[30:])
    assert part.parameters["beta"] == ["odds", "odds:arm[T.a]", "odds:arm[T.b]"]
    np.testing.assert_array_equal(part.observed().values, ~table.seen[30:])


@pytest.mark.parametrize("rounded", [np.ceil, np.floor, np.round])
@pytest.mark.filterwarnings("ignore:A hazard cannot explain")
def test_coarse_times_are_pointed_out_and_give_nothing_absurd(rounded):
    table = spells(150).assign(time=lambda d: rounded(d.time))
    model = bmx.NLMM("Surv(time, seen) ~ life", table, "id", LIFE)
    with pytest.warns(bmx.BayesmixWarning, match="distinct times"):
        found = model.estimate(**QUIET).summary().estimate
    assert 0.5 < found["shape"] < 2
    assert abs(found["life"] - 3) < 1
    # The log hazard ratio, whose standard error is about 0.06.
    assert abs(-found["shape"] * found["life:x"] - 0.6) < 0.18


def test_times_in_days_of_years_are_not_pointed_out():
    table = spells(150).assign(time=lambda d: np.ceil(365 * d.time))
    assert "distinct times" not in str(bmx.NLMM("Surv(time, seen) ~ life", table, "id", LIFE))


def test_the_manuals_likelihood_for_rounded_times_is_unbiased():
    table = spells(150).assign(time=lambda d: np.ceil(d.time))
    formula = (
        "time ~ ifelse(seen, log(exp(-((time - 1) / life)^shape) - exp(-(time / life)^shape)),"
        " -(time / life)^shape)"
    )
    parameters = LIFE | {"shape": Parameter(1.0, "log", varies=False)}
    model = bmx.NLMM(formula, table, "id", parameters, family="log_likelihood")
    found = model.estimate(**QUIET).summary()
    assert (abs(found.estimate - [3, -0.6, 1, 0.5]) < 3 * found.se).all()
