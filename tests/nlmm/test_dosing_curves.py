"""Systems and dosing records give the right curve, and bad ones a clear error."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

import bayesmix as bmx
from bayesmix import InputError, Parameter
from tests.nlmm.dosing_cases import NUMERICALLY, ORAL, boluses, dosing_table, logs, regimen

BOTH = pytest.mark.parametrize("extra", ["", NUMERICALLY], ids=["closed", "numerical"])
TIMES = np.array([0.0, 0.3, 1, 2.5, 7, 12, 13.1, 24, 31, 60])
# Ten times the solver's tolerance for one step.
CLOSE = {"rtol": 1e-5, "atol": 1e-9}


@BOTH
def test_every_row_of_nonmems_own_results(extra):
    table = dosing_table("nmtest")
    system = f"{ORAL}{extra}; f(central) = bioav; alag(central) = lagt; dur(central) = dur2"
    parameters = logs(ka=1.5, V=20.0, CL=1.1)
    model = bmx.NLMM("cp ~ 1000 * central / V", table, "id", parameters, doses=True, system=system)
    assert ("numerically" if extra else "closed form") in repr(model)
    curve, wanted = model.curve(), table.cp[table.evid == 0]
    assert curve.index.equals(wanted.index)
    np.testing.assert_allclose(curve, wanted, rtol=0.002, atol=0.05)


def twice(table):
    """A model needs two subjects, so add a copy whose rows `own` leaves out."""
    copy = table.assign(ID=table.ID.map(lambda name: name + name + name if name else 9))
    return pd.concat([table, copy.set_axis(table.index + 1000)])


def own(curve):
    return curve[curve.index < 1000]


def oral(records, system=ORAL, **options):
    options = {"doses": True, "system": system, **options}
    return bmx.NLMM(
        "DV ~ central / V", twice(records), "ID", logs(ka=1.5, V=20.0, CL=1.1), **options
    )


def undosed(system, curve, times, **starts):
    table = pd.DataFrame({"ID": 1, "time": times, "y": 1.0 + np.arange(len(times))})
    return bmx.NLMM(f"y ~ {curve}", twice(table), "ID", logs(**starts), system=system)


@pytest.mark.parametrize("number", range(3))
def test_robertsons_stiff_reactions_match_scipy(number):
    system = """a(0) = 1
        slow = k1 * a - k3 * b * c   # a comment
        d/dt(a) = -slow
        d/dt(b) = slow -
                  k2 * b^2
        d/dt(c) <- k2 * b^2"""
    times = np.logspace(-4, 6, 21)

    def slopes(_, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    wanted = solve_ivp(slopes, (0, 1e6), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-18).y
    model = undosed(system, "abc"[number], times, k1=0.04, k2=3e7, k3=1e4)
    np.testing.assert_allclose(model.curve().pipe(own), wanted[number], rtol=1e-5)


def test_binding_that_is_stiff_between_doses_matches_scipy():
    system = """bind = kon * drug * target - koff * bound
        d/dt(drug) = -k * drug - bind
        d/dt(target) = 1 - 0.2 * target - bind; target(0) = 5
        d/dt(bound) = bind - 0.05 * bound"""

    def slopes(_, y):
        bind = 1e4 * y[0] * y[1] - 10 * y[2]
        return [-0.1 * y[0] - bind, 1 - 0.2 * y[1] - bind, bind - 0.05 * y[2]]

    state, wanted, times = np.array([0.0, 5, 0]), [], np.array([0.01, 1, 10, 29, 49])
    for _ in range(2):
        state = state + np.array([50, 0, 0])
        path = solve_ivp(slopes, (0, 50), state, "Radau", [*times, 50], rtol=1e-10, atol=1e-14).y
        state, wanted = path[:, -1], [*wanted, *path[0, :-1]]
    records = regimen([{"TIME": 0, "AMT": 50, "II": 50, "ADDL": 1}], [*times, *(times + 50)])
    parameters = logs(kon=1e4, koff=10, k=0.1)
    model = bmx.NLMM("DV ~ drug", twice(records), "ID", parameters, doses=True, system=system)
    np.testing.assert_allclose(model.curve().pipe(own), wanted, rtol=1e-4)


@pytest.mark.parametrize(
    ("system", "wanted"),
    [
        ("x(0) = 1; d/dt(x) = k * x * (1 - x / 50)", lambda t: 50 / (1 + 49 * np.exp(-0.4 * t))),
        ("x(0) = 1; d/dt(x) = -k * v; d/dt(v) = k * x", lambda t: np.cos(0.4 * t)),
        ("a(0) = 1; d/dt(a) = -k * a; d/dt(x) = k * (a - x)", lambda t: 0.4 * t * np.exp(-0.4 * t)),
        ("d/dt(x) = 2 - k * x", lambda t: 5 * (1 - np.exp(-0.4 * t))),
        ("d/dt(x) = cos(k * t)", lambda t: np.sin(0.4 * t) / 0.4),
        ("x(0) = 1e-12; k = 2 * k; d/dt(x) = -k * x^2 * 1e12", lambda t: 1e-12 / (1 + 0.8 * t)),
    ],
)
def test_a_system_needs_no_doses_nor_sorted_rows(system, wanted):
    times = np.random.default_rng(0).permutation(TIMES)
    curve = undosed(system, "x", times, k=0.4).curve().pipe(own)
    np.testing.assert_allclose(curve, wanted(times), rtol=0, atol=1e-5 * abs(wanted(times)).max())


@pytest.mark.parametrize(
    ("name", "starts", "duration"),
    [
        ("one_compartment_oral", {"ka": 0.1, "V": 10.0, "CL": 1.0}, 0),
        ("one_compartment_iv", {"V": 10.0, "CL": 1.0}, 0),
        ("one_compartment_iv", {"V": 10.0, "CL": 1.0}, 20),
        ("two_compartment_oral", {"ka": 2.0, "V1": 10.0, "CL": 1.0, "V2": 40.0, "Q": 3.0}, 0),
        ("two_compartment_iv", {"V1": 10.0, "CL": 1.0, "V2": 40.0, "Q": 3.0}, 2),
    ],
)
def test_ready_curves_on_records_are_sums_of_single_doses(name, starts, duration):
    dose = {"TIME": 0, "AMT": 100, "II": 12, "ADDL": 2, "RATE": -2 * bool(duration)}
    records, names = regimen([dose], TIMES), ", ".join(starts)
    names += f", duration={duration}" * bool(duration)
    formula = f"DV ~ {name}({names}, f=0.5, lag=0.25)"
    ours = bmx.NLMM(formula, twice(records), "ID", logs(**starts), doses=True)
    summed = " + ".join(f"{name}(TIME - {at + 0.25}, 50, {names})" for at in (0, 12, 24))
    theirs = bmx.NLMM(f"DV ~ {summed}", twice(records[1:]), "ID", logs(**starts))
    pd.testing.assert_series_equal(
        ours.curve({"CL": 2.0}).pipe(own), theirs.curve({"CL": 2.0}).pipe(own), rtol=1e-10
    )


@pytest.mark.parametrize("extra", ["", " - 3 * central / (40 + central)"])
@pytest.mark.parametrize(("rate", "lag"), [(0, 0), (0, 12), (0, 29), (30, 10), (3, 5), (-1, 0)])
@pytest.mark.parametrize("into", [1, 2])
def test_steady_state_is_the_end_of_many_doses(extra, rate, lag, into):
    name = ("depot", "central")[into - 1]
    system = f"{ORAL}{extra}; alag({name}) = {lag}; rate({name}) = 7; f({name}) = 0.8"
    dose = {"TIME": 0, "AMT": 100, "II": 12, "RATE": rate, "CMT": into}
    steady = oral(regimen([dose | {"SS": 1, "ADDL": 1}], TIMES), system)
    many = oral(regimen([dose | {"TIME": -1200, "ADDL": 101}], TIMES), system)
    np.testing.assert_allclose(steady.curve().pipe(own), many.curve().pipe(own), **CLOSE)


@BOTH
def test_a_covariate_holds_from_its_record_to_the_next(extra):
    records = regimen([{"TIME": 0, "AMT": 100, "CMT": 2}, {"TIME": 3, "EVID": 2}], [2, 5, 9])
    records["sick"] = [0, 0, 1, 0, 1]
    curve = oral(records, f"CL = CL * (1 + sick); {ORAL}{extra}").curve().pipe(own)
    np.testing.assert_allclose(curve, 5 * np.exp(-0.055 * np.array([2, 7, 11])), **CLOSE)


@pytest.mark.parametrize(
    "system",
    [
        "d/dt(x) = -k * WT * x; f(x) = 1 / (1 + a); x(0) = a",
        "d/dt(x) = (a - 1 - k) * x",
        "d/dt(x) = ifelse(a > 1, a, 0) - k * x",
        "d/dt(x) = -k * x; alag(x) = ifelse(a > 1, a, 0)",
        "d/dt(x) = -k * WT * x / (a + x); f(x) = 1 / (1 + a); x(0) = a",
        "d/dt(gut) = -a * gut; d/dt(x) = a * gut - k * x^2 * exp(-TIME / 5)",
        "d/dt(x) = -k * x^2; alag(x) = ifelse(a > 1, a, 0)",
        "d/dt(x) = -k * x * y; d/dt(y) = ifelse(a > 1, 1e5, 1) * (x - y)",
    ],
    ids=[
        *("share and start", "some grow", "some are fed", "some lag"),
        *("saturable", "two compartments and time", "nonlinear, some lag", "some are stiff"),
    ],
)
def test_boluses_solved_side_by_side_give_the_likelihood_of_each_row(system):
    rng, time = np.random.default_rng(1), np.array([0, 0, 1, 2, 2, 3.5, 5, 6])
    records = pd.DataFrame({"ID": np.repeat(np.arange(7), 8), "TIME": np.tile(time, 7)})
    records = records.assign(AMT=(rng.random(56) < 0.4) * 2.0, WT=1 + records["ID"] / 7)
    records["DV"] = np.where(records["AMT"] > 0, np.nan, rng.normal(2, 1, 56))
    parameters = {name: bmx.Parameter(0.8, "log") for name in "ka"}
    model = bmx.NLMM("DV ~ x", records, "ID", parameters, doses=True, system=system)
    structure = model._structure
    values = structure.means(structure.start)[..., None] + rng.normal(0, 0.7, (7, 3, 50))
    found = structure.sum_by_subject(structure.likelihood, values)[:, 0]
    assert len(structure.sums._task.boluses.gaps)
    for copy in range(50):
        rows = structure.in_rows(structure.density.value, values[..., copy], structure.columns)
        np.testing.assert_allclose(found[:, copy], np.bincount(structure.codes, rows[0]), 1e-10)


def test_solves_side_by_side_match_a_closed_form_and_fail_one_by_one():
    time, seen = np.array([0.0, 0.25, 0.5, 1]), np.array([np.nan, 1, 2, 3])
    records = twice(pd.DataFrame({"ID": 1, "TIME": time, "AMT": 1.0 * (time == 0), "DV": seen}))
    model = bmx.NLMM("DV ~ x", records, "ID", logs(k=0.5), doses=True, system="d/dt(x) = k * x^2")
    structure, rates = model._structure, np.linspace(0.1, 1.6, 40)
    values = np.stack([np.log(rates), np.zeros(40)])[None].repeat(2, axis=0)
    found = structure.sum_by_subject(structure.likelihood, values)[0, 0]
    # The amount is 1 / (1 - k t), which passes infinity where k exceeds 1.
    wanted = norm.logpdf(seen[1:, None], 1 / (1 - time[1:, None] * rates)).sum(axis=0)
    np.testing.assert_allclose(found, np.where(rates < 1, wanted, np.nan), rtol=1e-3)


def test_doses_go_to_a_ready_curve_wherever_it_is_called():
    records = twice(regimen([{"TIME": 0, "AMT": 100}], TIMES))
    formula, system = "DV ~ one_compartment_iv(V, CL) + gone", "d/dt(gone) = CL / V^2 * central"
    model = bmx.NLMM(formula, records, "ID", logs(V=20.0, CL=1.1), doses=True, system=system)
    np.testing.assert_allclose(model.curve(), 5)


def test_rows_at_one_time_must_agree_on_what_a_system_reads():
    table = twice(pd.DataFrame({"ID": 1, "time": [1, 2, 2], "feed": [1, 1, 3], "y": [1, 2, 3]}))
    with pytest.raises(InputError, match=r"ID 1, row 2 .* two values at one time"):
        bmx.NLMM("y ~ a", table, "ID", logs(k=1.0), system="d/dt(a) = feed - k * a")


def test_at_equal_times_the_order_of_the_table_decides():
    records = regimen([{"TIME": 0, "AMT": 100, "CMT": "central", "II": 0.1, "ADDL": 3}], [0, 0.3])
    wanted = boluses(np.array([0, 0.3]), [0, 0.1, 0.2, 0.3], 100, 20.0, 1.1)
    np.testing.assert_allclose(oral(records).curve().pipe(own), wanted)
    np.testing.assert_allclose(oral(records.iloc[[1, 0, 2]]).curve().pipe(own), [0, wanted[1]])


def test_a_reset_may_restart_the_clock_and_subjects_may_interleave():
    first = regimen([{"TIME": 0, "AMT": 100, "II": 1, "ADDL": 50}], [1.5, 4])
    again = regimen([{"TIME": 0, "AMT": 100, "EVID": 4}], [0.5, 9])
    whole = pd.concat([first, again], ignore_index=True)
    alone = [*oral(first).curve().pipe(own), *oral(again).curve().pipe(own)]
    mixed = pd.concat([whole, whole.assign(ID=0, AMT=2 * whole.AMT)]).sort_index(kind="stable")
    np.testing.assert_allclose(oral(mixed).curve().pipe(own), np.outer(alone, [1, 2]).ravel())


def test_records_as_people_type_them():
    records = regimen([{"TIME": 0, "AMT": 100}, {"TIME": 5, "AMT": 50}], TIMES)
    wanted, before = oral(records).curve().pipe(own), records.copy()
    typed = records.astype(object).where(records.notna(), ".").astype(str)
    pd.testing.assert_series_equal(oral(typed).curve().pipe(own), wanted)
    renamed = records.drop(columns="EVID").rename(columns={"AMT": "mg"}).assign(rate=9.0)
    pd.testing.assert_series_equal(
        oral(renamed, doses={"amt": "mg", "RATE": None}).curve().pipe(own), wanted
    )
    pd.testing.assert_series_equal(
        oral(records.assign(EVID=101 * records.EVID)).curve().pipe(own), wanted
    )
    marked = records.assign(mdv=(records.index == 3) * 1)
    pd.testing.assert_series_equal(oral(marked).curve().pipe(own), wanted.drop(3))
    with pytest.warns(bmx.BayesmixWarning, match="Dropped 2 of 20"):
        model = oral(records.assign(DV=records.DV.mask(records.index == 3)), missing="drop")
    pd.testing.assert_series_equal(model.curve().pipe(own), wanted.drop(3))
    untimed = records.assign(TIME=records.TIME.mask(records.index == 3))
    with pytest.warns(bmx.BayesmixWarning, match="first row 3, with no ID or TIME"):
        model = oral(untimed, missing="drop")
    pd.testing.assert_series_equal(model.curve().pipe(own), wanted.drop(3))
    pd.testing.assert_frame_equal(records, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"TIME": 0.5}, "TIME runs backwards, to 0.5"),
        ({"TIME": np.nan}, "TIME is missing"),
        ({"CMT": 3}, "into 3, which is no compartment. They are 1 depot, 2 central"),
        ({"CMT": -1}, "into -1, which is no compartment"),
        ({"EVID": 301}, "into 3, which is no compartment"),
        ({"ADDL": 2}, "ADDL is 2, but there is no interval II"),
        ({"ADDL": 1.5, "II": 3}, "ADDL is 1.5"),
        ({"EVID": 7}, "EVID is 7, an unknown code"),
        ({"EVID": 0}, "AMT is above 0, but EVID is 0"),
        ({"MDV": 2}, "MDV is 2"),
        ({"SS": 2, "II": 3}, "SS is 2, which is not supported"),
        ({"SS": 1}, "SS is 1, but there is no interval"),
        ({"RATE": -3}, "RATE is -3"),
        ({"RATE": -2}, r"RATE is -2, but the system has no dur\(depot\)"),
        ({"AMT": -5}, "cannot be negative"),
        ({"AMT": np.nan}, "a dose has no AMT"),
    ],
)
def test_a_bad_record_is_named(change, message):
    doses = [{"TIME": 0.0, "AMT": 100.0}, {"TIME": 2.0, "AMT": 100.0}]
    records = pd.concat([regimen(doses, [1, 3], name) for name in "ab"], ignore_index=True)
    for column, value in change.items():
        records.loc[6, column] = value
    with pytest.raises(InputError, match=f"ID b, row 6 .*{message}"):
        oral(records)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (f"{ORAL}; import os", "'import os', which is no statement"),
        (f"{ORAL}; x = __import__('os').system('true')", "x cannot be read"),
        (f"{ORAL}; if (V > 1) x = 2", "ifelse"),
        (f"{ORAL}; f(centrl) = 1", r"no d/dt\(centrl\). Did you mean 'central'"),
        (f"{ORAL}; d/dt(depot) = 0", "twice"),
        (f"{ORAL}; central = 1", r"write central\(0\)"),
        (f"{ORAL}; f(depot) = central", "cannot depend on the compartment central"),
        (f"{ORAL} * WT", "'WT', which is neither a column nor a parameter"),
        (f"{ORAL}; d/dt(V) = 1", "both a compartment and a parameter"),
        ("x = V;" + "x = x * x;" * 40 + ORAL, "too long"),
        ("", "needs from 1"),
        (None, "doses need somewhere to go"),
        (f"{ORAL} * sqrt(-V)", "ID 1 beyond time 0.3: a compartment or its slope"),
        (f"{ORAL}; alag(depot) = -V", "ID 1 beyond time 0: a dose's f, alag"),
        (f"{ORAL}; x(0) = 0.5; d/dt(x) = x^2", "ID 1 beyond time 2: a compartment or its slope"),
    ],
)
def test_a_bad_system_is_explained(system, message):
    with pytest.raises(InputError, match=message):
        oral(regimen([{"TIME": 0, "AMT": 100}], TIMES), system)


@BOTH
def test_a_compartment_that_only_fills_has_no_steady_state(extra):
    records = regimen([{"TIME": 0, "AMT": 100, "SS": 1, "II": 12}], TIMES)
    with pytest.raises(InputError, match="no steady state"):
        oral(records, f"{ORAL}{extra}; d/dt(area) = central")


def test_what_pymc_cannot_express_is_refused():
    model = oral(regimen([{"TIME": 0, "AMT": 100}], TIMES))
    for attempt in (lambda: model.pymc, lambda: model.fit(sampler="nuts")):
        with pytest.raises(InputError, match="PyMC cannot express"):
            attempt()
    with pytest.raises(InputError, match="no parameter 'Ka'. Did you mean 'ka'"):
        model.curve({"Ka": 1.0})


def test_curve_takes_the_labels_of_a_summary():
    table = pd.DataFrame(
        {"id": [1, 1, 2, 2], "x": [1, 2, 1, 2], "w": [3, 3, 5, 5], "y": [1, 2, 4, 3]}
    )
    model = bmx.NLMM("y ~ a * x", table, "id", {"a": Parameter(2.0, "log", "w")})
    np.testing.assert_allclose(model.curve({"a:w": 0.1}), 2 * np.exp(0.1 * table.w) * table.x)
