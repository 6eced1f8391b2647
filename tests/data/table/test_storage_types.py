"""How a column is stored changes no answer. All data are synthetic."""

import datetime as dt
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bayesmix as bmx
from bayesmix.data.design.building import build_design
from bayesmix.errors import BayesmixWarning, InputError
from tests.four_models import POTTS


def plain_table(seed, n=60):
    """Decimals are short, so that single precision can print them."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": (rng.gamma(3, size=n) + 1).round(2),
            "dose": rng.permutation(np.arange(n) % 6) / 10,
            "w": rng.integers(1, 30, n) / 10,
            "k": rng.integers(0, 5, n),
            "n": rng.integers(5, 9, n),
            "status": rng.permutation(np.arange(n) % 2) + 1,
            "flag": rng.random(n) < 0.5,
            "site": rng.permutation(np.tile(list("pqrs"), n // 4)),
            "arm": pd.Categorical(rng.choice(list("abc"), n), list("cab"), ordered=True),
            "ok": pd.Categorical(rng.choice(["dead", "alive"], n), ["dead", "alive"], ordered=True),
            "stay": pd.to_timedelta(rng.integers(1, 40, n) * 6, unit="h"),
            "day": pd.Timestamp("2024-03-28") + pd.to_timedelta(np.arange(n) % 5, unit="D"),
        }
    )


def each_float(table, change):
    return table.assign(**{name: change(table[name]) for name in table.select_dtypes("float")})


def objects(table):
    return table.astype({name: object for name in table if name not in ("arm", "ok")})


def decimals(table):
    return each_float(table, lambda column: column.map(lambda x: Decimal(f"{x:.2f}")))


def arrow(table):
    return pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)


def single(table):
    return each_float(table, lambda column: column.astype("float32"))


def polars(table):
    enums = {name: pl.Enum(list(table[name].cat.categories)) for name in ("arm", "ok")}
    return pl.from_pandas(table.astype(dict.fromkeys(enums, object))).cast(enums)


STORAGE = {
    "single": single,
    "nullable": lambda table: table.convert_dtypes(),
    "nullable single": lambda table: each_float(table, lambda column: column.astype("Float32")),
    "narrow integers": lambda table: table.astype({"k": "uint8", "n": "uint8", "status": "int8"}),
    "sparse": lambda table: each_float(single(table), pd.arrays.SparseArray),
    "objects": objects,
    "single objects": lambda table: each_float(
        table, lambda column: pd.Series(list(column.to_numpy("float32")), dtype=object)
    ),
    "decimals": decimals,
    "dates and seconds": lambda table: table.assign(
        day=table.day.dt.date, stay=table.stay.dt.as_unit("s")
    ),
    "arrow": arrow,
    "arrow single": lambda table: arrow(single(table)),
    "arrow decimals": lambda table: arrow(decimals(table).assign(day=table.day.dt.date)),
    "arrow table": pa.Table.from_pandas,
    "polars": polars,
    "polars single": lambda table: polars(single(table)),
    "polars decimals": lambda table: polars(decimals(table)).cast({"day": pl.Date}),
    "polars columns": lambda table: polars(table).to_dict(),
}

ROLES = [
    lambda d: bmx.GLMM("y ~ I(dose > 0.2) + arm + flag + day + (stay | site)", d, weights="w"),
    lambda d: bmx.GLMM("stay ~ I(dose == 0.3) + factor(day) + (1 | dose)", d, sigma="~ ok"),
    lambda d: bmx.GLMM("ok ~ I(dose %in% c(0.1, 0.4))", d, "bernoulli", Z={"z": ["w", "stay"]}),
    lambda d: bmx.GLMM("flag ~ site + I(day >= '2024-03-30') + I(stay == 1)", d, "bernoulli"),
    lambda d: bmx.GLMM("cbind(k, n - k) ~ factor(dose) + offset(w)", d, "binomial"),
    lambda d: bmx.GLMM("arm ~ w + (1 | day)", d, "cumulative"),
    lambda d: bmx.GLMM("dose ~ w", d, "cumulative"),
    lambda d: bmx.PRIMM("k ~ arm + I(dose <= 0.2) + (1 | site)", d, "stay"),
    lambda d: bmx.CoxPotts("Surv(stay, status) ~ arm + I(dose > 0.2)", d, **POTTS),
    lambda d: bmx.CoxPotts("Surv(dose, y, flag) ~ day", d, colours=1),
]


def answers(model, new):
    """What the model says of itself, and its densities and means at draws from its prior."""
    rng, rows = np.random.default_rng(0), np.arange(len(model.fitted_data))
    draws = model.sample_prior(3, rng)
    numbers = [
        model.observed().values,
        model.predictive(draws, None, "include", rng).log_likelihood(rows),
        model.predictive(draws, new, "include", rng).expected(rows),
    ]
    return str(model), numbers


def assert_same(found, right):
    assert found[0] == right[0]
    for one, other in zip(found[1], right[1], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::bayesmix.errors.BayesmixWarning")
@pytest.mark.parametrize("seed", range(len(ROLES)))
def test_every_storage_gives_one_answer_in_every_role(seed):
    table, make = plain_table(seed), ROLES[seed]
    right = answers(make(table), table)
    for store in STORAGE.values():
        assert_same(answers(make(store(table)), table), right)
        assert_same(answers(make(table), store(table)), right)


@pytest.mark.parametrize("name", ["single", "objects", "arrow decimals", "polars single"])
def test_a_curve_reads_every_storage_alike(name):
    def make(data):
        return bmx.NLMM(
            "y ~ a + b * stay + (dose > 0.2) + (day > '2024-03-29')", data, "site", curve
        )

    table, curve = plain_table(0), {"a": bmx.Parameter(2.0), "b": bmx.Parameter(0.1, varies=False)}
    assert_same(
        answers(make(STORAGE[name](table)), STORAGE[name](table)), answers(make(table), table)
    )
    assert "stay, counted in days" in str(make(table))


@pytest.mark.parametrize("name", ["nullable", "objects", "arrow", "arrow single", "polars"])
def test_gaps_are_the_same_rows_in_every_storage(name):
    table = plain_table(1).astype({"k": "Int64", "flag": "boolean"})
    for row, column in enumerate(["dose", "k", "flag", "site", "arm", "stay", "day"]):
        table.loc[2 * row, column] = None
    formula = "y ~ dose + k + flag + site + arm + stay + day"
    with pytest.warns(BayesmixWarning, match="Dropped 7 of 60"):
        found = build_design(formula, STORAGE[name](table), missing="drop")
    right = build_design(formula, table.dropna())
    assert found.fixed_labels == right.fixed_labels
    np.testing.assert_array_equal(found.rows.fixed, right.rows.fixed)


@pytest.mark.filterwarnings("ignore::bayesmix.ConvergenceWarning")
@pytest.mark.parametrize("name", ["arrow decimals", "polars single"])
def test_a_fit_of_such_columns_is_saved_and_loaded(name, tmp_path):
    table = plain_table(7)
    stored = STORAGE[name](table.assign(day=table.day.dt.tz_localize("Asia/Tokyo")))
    model = bmx.GLMM("stay ~ I(dose > 0.2) + arm + (1 | day)", stored)
    fit = model.fit(20, 20, 2, seed=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    loaded = bmx.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(stored, seed=1), fit.predict(seed=1))


def test_single_precision_is_read_as_it_prints():
    rng = np.random.default_rng(8)
    short = rng.integers(-999, 999, 5000) * 10.0 ** rng.integers(-20, 12, 5000)
    values = np.r_[short, short * rng.random(5000), 2.0 ** np.arange(-60, 60)].astype("float32")
    fixed = build_design("~ 0 + v", {"v": values}).rows.fixed
    assert fixed[:, 0].tolist() == [float(str(value)) for value in values]


def test_a_gap_among_sparse_integers_is_missing():
    column = pd.arrays.SparseArray([1, np.nan, 2], dtype=pd.SparseDtype(int, np.nan))
    with pytest.raises(InputError, match="missing in 'v'"):
        build_design("~ v", {"v": column})


def test_arrow_chunks_may_have_different_dictionaries():
    chunks = [pa.array(each).dictionary_encode() for each in (["b", "a", "b"], ["c", "a", "a"])]
    design = build_design("~ arm", {"arm": pa.chunked_array(chunks)})
    assert design.fixed_labels[1:] == ("arm[T.a]", "arm[T.c]")
    assert design.rows.fixed[:, 1].tolist() == [0, 1, 0, 0, 1, 1]


def test_long_identifiers_with_gaps_stay_distinct():
    ids = [2**60, 2**60 + 1, None, 2**60 + 2]
    for column in (pa.array(ids), pl.Series(ids), [None if x is None else Decimal(x) for x in ids]):
        with pytest.warns(BayesmixWarning, match="Dropped 1"):
            design = build_design("~ (1 | g)", {"g": column}, missing="drop")
        assert design.groups[0].levels == (2**60, 2**60 + 1, 2**60 + 2)


def test_dates_and_durations_count_in_days():
    table = plain_table(2)
    days = np.array([(day.date() - dt.date(1970, 1, 1)).days for day in table.day])
    stay = table.stay.dt.total_seconds() / 86400
    formula = "~ day + stay + I(end - day) + I(stay > '36 hours') + I(day < '2024-03-30')"
    fixed = build_design(formula, table.assign(end=table.day + table.stay)).rows.fixed
    right = np.column_stack([days, stay, stay, stay > 1.5, days < days.min() + 2])
    np.testing.assert_allclose(fixed[:, 1:], right)
    for make in (ROLES[0], ROLES[7], ROLES[8]):
        assert "stay, counted in days" in str(make(table))
    assert "day, counted in days since 1970" in str(ROLES[0](table))


def test_times_without_a_known_origin_or_unit_are_refused():
    table = plain_table(3)
    with pytest.raises(InputError, match=r"Surv\(day - start, status\)"):
        bmx.CoxPotts("Surv(day, status) ~ w", table, colours=1)
    for fitted in ("w", "day"):
        with pytest.raises(InputError, match="holds durations, but the model was fitted to"):
            build_design(f"~ {fitted}", table).encode({fitted: table.stay})


@pytest.mark.parametrize("fitted_zone", ["UTC", "Europe/Berlin"])
def test_one_instant_is_one_level_in_any_time_zone(fitted_zone):
    instants = plain_table(4).day.dt.tz_localize("UTC")
    formula = "~ factor(at) + at + I(at == '2024-03-29T02:00+02:00') + (1 | at)"
    design = build_design(formula, {"at": instants.dt.tz_convert(fitted_zone)})
    assert design.rows.fixed[:, -1].sum() == 12
    tokyo = instants.dt.tz_convert("Asia/Tokyo")
    mixed = pd.Series([*tokyo[:30], *instants[30:]], dtype=object)
    for new in (tokyo, mixed, tokyo.astype("category"), pa.array(tokyo), pl.from_pandas(tokyo)):
        rows = design.encode({"at": new})
        np.testing.assert_array_equal(rows.fixed, design.rows.fixed)
        np.testing.assert_array_equal(rows.groups[0].codes, design.rows.groups[0].codes)
    assert build_design("~ I(a == b)", {"a": tokyo, "b": instants}).rows.fixed.all()
    with pytest.warns(BayesmixWarning, match="at has no time zone"):
        design.encode({"at": instants.dt.tz_convert(fitted_zone).dt.tz_localize(None)})


def test_subgroups_and_folds_are_the_same_in_every_storage():
    table = plain_table(5)
    model, quick = bmx.GLMM("y ~ w", table), {"seed": 1, "progress": False}
    right = bmx.cross_validate(model, 3, table.dose, method="laplace", **quick).predictions
    for name in ("nullable single", "arrow single", "polars single"):
        stored = STORAGE[name](table)
        found = bmx.cross_validate(model, 3, stored["dose"], method="laplace", **quick)
        pd.testing.assert_frame_equal(found.predictions, right)
        for by, levels in (("dose", [0, 0.1, 0.2, 0.3, 0.4, 0.5]), ("arm", list("cab"))):
            with pytest.warns(bmx.ConvergenceWarning):
                fits = bmx.fit_by(model, stored[by], draws=20, tune=20, chains=2, **quick)
            assert list(fits.results) == levels


def test_screening_cuts_dates_as_it_cuts_their_days():
    rng = np.random.default_rng(6)
    days = rng.integers(0, 900, 200)
    table = pd.DataFrame({"y": rng.random(200) < days / 900, "t": days})
    right = bmx.workflow.screen(table, "y").table
    stay = pd.to_timedelta(days, unit="D")
    for same in (stay, pd.Timestamp("2020-01-01") + stay, (days + 2010.0) ** 2):
        pd.testing.assert_frame_equal(bmx.workflow.screen(table.assign(t=same), "y").table, right)
