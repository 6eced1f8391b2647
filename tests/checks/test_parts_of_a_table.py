"""What the whole table decided holds in its parts, or the part is refused. Data are synthetic."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.errors import BayesmixWarning, InputError
from tests.four_models import table

pytestmark = pytest.mark.filterwarnings("ignore::bayesmix.errors.BayesmixWarning")
QUICK = {"draws": 30, "tune": 30, "chains": 2, "seed": 1, "progress": False}


def curve(formula, data, covariates=(), **options):
    level = bmx.Parameter(1.0, "log", covariates=covariates)
    return bmx.NLMM(f"{formula} ~ level", data, "g", {"level": level}, **options)


WITH_A_FACTOR = {
    "glmm": lambda data: bmx.GLMM("y ~ kind + (1 | g)", data),
    "sigma": lambda data: bmx.GLMM("y ~ x", data, sigma="~ kind"),
    "slopes": lambda data: bmx.GLMM("y ~ x + (kind || g)", data),
    "primm": lambda data: bmx.PRIMM("count ~ kind", data, "exposure"),
    "coxpotts": lambda data: bmx.CoxPotts("Surv(time, status) ~ kind", data, colours=1),
    "nlmm": lambda data: curve("y", data, ["kind"]),
}


def wards(seed):
    """Three kinds of subject, and for each kind a ward that lacks it."""
    data = table(18, 6, seed)
    subject, kinds = pd.factorize(data.g)[0], np.random.default_rng(seed).permutation(list("abc"))
    ward = subject % 3
    return data.assign(lacks=kinds[ward], kind=kinds[(ward + 1 + subject // 3 % 2) % 3])


@pytest.mark.parametrize(("seed", "name"), list(enumerate(WITH_A_FACTOR)))
def test_a_subgroup_keeps_the_reference_level_or_is_refused(seed, name):
    data = wards(seed)
    fits = bmx.fit_by(WITH_A_FACTOR[name](data), data.lacks, **QUICK)
    assert list(fits.results) == ["b", "c"]
    assert "reference level of kind is 'a'" in fits.failures["a"]


def test_levels_without_a_reference_need_none():
    data = wards(0)
    assert not bmx.fit_by(bmx.GLMM("y ~ 0 + kind", data), data.lacks, **QUICK).failures


@pytest.mark.parametrize(
    "make",
    [
        lambda data: bmx.CoxPotts("Surv(time, status) ~ x", data, colours=1),
        lambda data: curve("Surv(time, status)", data, family="exponential"),
    ],
)
def test_a_part_without_events_is_not_read_as_all_events(make):
    data = wards(1)
    model = make(data.assign(status=np.where(data.lacks == "a", 1, data.status + 1)))
    fits = bmx.fit_by(model, data.lacks, **QUICK)
    assert "no events" in fits.failures["a"]
    for ward, fit in fits.results.items():
        assert fit.model.observed().events.tolist() == data.status[data.lacks == ward].tolist()


def test_subgroups_keep_the_cuts_of_the_baseline_hazard():
    data = wards(5)
    model = bmx.CoxPotts("Surv(time, status) ~ x", data, 2, colours=1)
    fits = bmx.fit_by(model, data.lacks, **QUICK).results.values()
    cuts = [each.specification()["intervals"] for each in (model, *(fit.model for fit in fits))]
    assert cuts == [cuts[0]] * 4


@pytest.mark.parametrize("absent", [1, 2, 3])
def test_a_part_keeps_every_ordinal_category_or_is_refused(absent):
    data = wards(absent)
    grade = np.random.default_rng(absent).integers(1, 4, len(data))
    first = (data.lacks == "a").to_numpy()
    data["grade"] = np.where(first & (grade == absent), absent % 3 + 1, grade)
    model = bmx.GLMM("grade ~ x", data, "cumulative")
    assert f"category '{absent}'" in bmx.fit_by(model, data.lacks, **QUICK).failures["a"]
    halves = np.flatnonzero(first), np.flatnonzero(~first)
    check = bmx.cross_validate(model, [halves, halves[::-1]], **QUICK)
    assert f"category '{absent}'" in check.failures[0]


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("I(y > median(y)) ~ x", "bernoulli"),
        ("scale(y) ~ x", "gaussian"),
        ("y ~ I(x > median(x))", "gaussian"),
    ],
)
def test_a_cut_does_not_move_between_subgroups(formula, family):
    data = wards(2)
    with pytest.raises(InputError, match="coded differently"):
        bmx.fit_by(bmx.GLMM(formula, data, family), data.x + data.y > 1, **QUICK)


def test_a_refit_does_not_score_a_row_on_another_scale():
    data = wards(3)
    data.loc[data.index[0], ["x", "y"]] = 30, -40
    fit = bmx.GLMM("scale(y) ~ x", data).fit(seed=1, progress=False)
    with pytest.raises(InputError, match="coded differently"):
        fit.loo(refit=True, progress=False)


def test_subgroups_say_when_each_has_its_own_scale():
    data = wards(4)
    for term, own in (("scale(x)", True), ("scale(x, 1, 2)", False), ("log(exposure)", False)):
        fits = bmx.fit_by(bmx.GLMM(f"y ~ {term}", data), data.lacks, **QUICK)
        assert any(f"its own '{term}'" in text for text in fits.warnings.get("a", ())) == own


@pytest.mark.parametrize("seed", range(3))
def test_fits_that_dropped_different_rows_are_not_compared(seed):
    """Sorted by a binary response, both fits have the same count and the same values."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(60, 2)), columns=["u", "v"]).assign(y=np.arange(60) // 30)
    gaps = rng.choice(30, 4, replace=False)
    data.loc[gaps[:2], "u"] = data.loc[gaps[2:], "v"] = np.nan

    def fit(column, rows):
        return bmx.GLMM(f"y ~ {column}", rows, "bernoulli", missing="drop").fit(**QUICK)

    for u, v in ((data, data), (data.dropna(subset="u"), data.dropna(subset="v"))):
        with pytest.raises(InputError, match=r"dropped row|different rows"):
            bmx.compare({"u": fit("u", u), "v": fit("v", v)}, progress=False)
    same = data.dropna(subset="u")
    for rows in (same, same.reset_index()):
        assert len(bmx.compare({"a": fit("u", data), "b": fit("u", rows)}, progress=False)) == 2
    swapped = same.iloc[[1, 0, *range(2, len(same))]]
    with pytest.raises(InputError, match="different values in 'u'"):
        bmx.compare({"a": fit("u", same), "b": fit("u", swapped)}, progress=False)
    renumbered = {"a": fit("u", same.reset_index()), "b": fit("u", swapped.reset_index())}
    with pytest.warns(BayesmixWarning, match="different values in 'u'"):
        bmx.compare(renumbered, progress=False)
