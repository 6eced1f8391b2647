"""Labels and columns against formulaic, R and hand calculation."""

import io
import shutil
import subprocess
import tracemalloc

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bayesmix.data.design.building import build_design
from bayesmix.errors import BayesmixWarning, InputError


@pytest.mark.parametrize(
    "terms",
    [
        *("x + a", "0 + a*b", "a - 1", "-1 + x", "a:b", "x:a", "x + x:a", "0 + x:a + b", "a/b"),
        *("a + b %in% a", "a:b + x:z + x", "(a + b + x)^2", "a*b*x - a:b:x", "(a + b)/x", "1"),
        *("a:b:C(period)", "a + a:b:C(period)", "0 + a:b:C(period):x", "b*a*C(period)"),
        *("I(x**2) + I(x/100)", "I((x+z)*(x-z)/2)", "np.log(x+1)", "I(x>3)", "scale(x):center(z)"),
        *("poly(x,3):a", "bs(x,df=5)", "bs(x, knots=[3, 5], degree=2)", "I(-x**2)"),
    ],
)
def test_labels_and_columns_equal_formulaic(table, terms):
    expected = formulaic.model_matrix(terms, table)
    design = build_design(f"y ~ {terms}", table)
    assert design.fixed_labels == tuple(expected.columns)
    assert_allclose(design.rows.fixed, expected.to_numpy(dtype=float), atol=1e-12)


R_TERMS = [
    "splines::ns(x, df=4)",
    "splines::ns(x, 1) + splines::ns(z, knots=c(0, 0.5), Boundary.knots=c(-1, 1))",
    "splines::bs(x, 5) + poly(z, 3)",
    "poly(x, 2, raw=TRUE) + poly(z, degree=2, raw=T)",
    "log(x, 2) + log1p(x) + sqrt(x) + exp(z) + I(x^2) + I(-2^2 * z) + I(2^-z) + I(n %% 3)",
    "relevel(factor(a), ref='mid') + as.factor(period) + as.numeric(n)",
    "factor(a, levels=c('mid', 'lo', 'hi')) + relevel(factor(b), 2)",
    "0 + I(x > 3) + z:I(a == 'lo' | !(x < 5) & b != 'u')",
    "scale(x, scale=FALSE) + scale(z, center=FALSE) + scale(n, 10, 2)",
    "ifelse(z > 0, log(x), 0) + pmax(x - 4, 0) + I(period %in% 1:2) + sin(2 * pi * x)",
]


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
@pytest.mark.filterwarnings("ignore:.*extrapolated")
def test_functions_equal_r_in_fitted_and_new_rows(table, tmp_path):
    new = table.assign(x=table.x * 1.3 - 1, z=table.z * 2)
    table.to_csv(tmp_path / "old.csv")
    new.to_csv(tmp_path / "new.csv")
    (tmp_path / "terms.txt").write_text("\n".join(R_TERMS) + "\n")
    script = """
        old <- read.csv("old.csv"); new <- read.csv("new.csv"); library(splines)
        for (text in readLines("terms.txt")) {
          text <- sub("scale(n, 10, 2)", "I((n - 10) / 2)", text, fixed=TRUE)
          terms <- terms(model.frame(as.formula(paste("~", text)), old))
          both <- rbind(model.matrix(terms, old), model.matrix(terms, new))
          write.table(both, col.names=FALSE, row.names=FALSE); cat("next\n")
        }"""
    (tmp_path / "script.R").write_text(script)
    run = subprocess.run(["Rscript", "script.R"], cwd=tmp_path, capture_output=True, check=True)
    for terms, output in zip(R_TERMS, run.stdout.split(b"next")[:-1], strict=True):
        design = build_design(f"~ {terms}", table)
        both = np.vstack([design.rows.fixed, design.encode(new).fixed])
        assert_allclose(both, np.loadtxt(io.BytesIO(output)), atol=1e-9, err_msg=terms)


def test_r_spellings_in_labels(table):
    design = build_design("y ~ factor(period) + I(x^2) + x:b", table)
    assert design.fixed_labels[1:4] == ("factor(period)[T.2]", "factor(period)[T.10]", "I(x ** 2)")
    assert design.fixed_terms == {
        "Intercept": (0,),
        "factor(period)": (1, 2),
        "I(x ** 2)": (3,),
        "x:b": (4, 5),
    }


@pytest.mark.parametrize(
    ("bars", "expected"),
    [
        ("(x | school)", [("school", ("Intercept", "x"), True, 6)]),
        ("(x || school)", [("school", ("Intercept", "x"), False, 6)]),
        ("(0 + b | school)", [("school", ("b[u]", "b[v]"), True, 6)]),
        ("(x - 1 | factor(school))", [("factor(school)", ("x",), False, 6)]),
        (
            "(1 | school) + (1 | class)",
            [("school", ("Intercept",), False, 6), ("class", ("Intercept",), False, 2)],
        ),
        (
            "(1 | school/class/b)",
            [
                ("school", ("Intercept",), False, 6),
                ("school:class", ("Intercept",), False, 12),
                ("school:class:b", ("Intercept",), False, 24),
            ],
        ),
    ],
)
def test_group_terms(table, bars, expected):
    design = build_design(f"y ~ {bars}", table)
    assert design.fixed_labels == ("Intercept",)
    assert [(g.group, g.terms, g.correlated, len(g.levels)) for g in design.groups] == expected


def test_nested_levels_are_tuples_that_joined_text_would_confuse():
    data = {"y": [1, 2, 3], "a": ["a:b", "a", "a"], "b": ["c", "b:c", "b:c"]}
    design = build_design("y ~ 0 + (1 | a:b)", data)
    group, codes = design.groups[0], design.rows.groups[0].codes
    assert [group.levels[code] for code in codes] == list(zip(data["a"], data["b"], strict=True))
    assert len(set(group.level_labels)) == 2
    assert design.rows.fixed.shape == (3, 0)
    assert not design.has_intercept


def test_offsets_add_up(table):
    design = build_design("y ~ offset(log(n)) + x + offset(z)", table)
    assert design.fixed_labels == ("Intercept", "x")
    assert_allclose(design.rows.offset, np.log(table.n) + table.z)


def test_responses(table):
    def response(text):
        return build_design(f"{text} ~ x", table).response

    assert response("") is None
    assert_allclose(response("log(y)").columns[0], np.log(table.y))
    pd.testing.assert_series_equal(response("b").columns[0], table.b)
    counts = response("cbind(class, n - class)")
    assert (counts.function, counts.columns[1].name) == ("cbind", "n - class")
    assert_array_equal(counts.columns[1], table.n - table["class"])
    for text in ("Surv(y, period == 2)", "Surv(event=period == 2, time=y)"):
        time, event = response(text).columns
        assert_array_equal(time, table.y)
        assert_array_equal(event, table.period == 2)


@pytest.mark.parametrize(
    "name",
    [
        *("class", "lambda", "C", "I", "scale", "log", "T", "pi", "np", "ph.ecog", "sigma"),
        *("größe", "`dose (mg/l)`", "`a|b ~ c`", "`2`", "`TRUE`"),
    ],
)
def test_odd_column_names(table, name):
    plain = name.strip("`")
    data = {"y": table.y, plain: table.x, "g": table.school}
    design = build_design(f"y ~ {name} + log({name}) + (scale({name}) | g)", data)
    assert design.fixed_labels == ("Intercept", plain, f"log({name})")
    assert_allclose(design.encode(data).fixed[:, 1:], np.c_[table.x, np.log(table.x)])


def test_a_column_called_intercept_is_not_the_intercept(table):
    design = build_design("y ~ Intercept", table.assign(Intercept=table.x))
    assert design.fixed_labels == ("Intercept", "`Intercept`")
    assert_array_equal(design.rows.fixed[:, 1], table.x)


def test_integer_powers_do_not_overflow():
    data = {"x": np.array([100, 120], np.int8), "big": [4_000_000_000, 5_000_000_000]}
    fixed = build_design("~ 0 + I(x^2) + I(big * big) + I(x^-1)", data).rows.fixed
    assert_allclose(fixed, [[1e4, 1.6e19, 1 / 100], [14400, 2.5e19, 1 / 120]])


def test_removing_an_absent_term_warns(table):
    with pytest.warns(BayesmixWarning, match=r"I\(a - b\)"):
        build_design("y ~ x - z", table)


def test_many_groups_take_memory_in_proportion_to_rows():
    n = 100_000
    data = pd.DataFrame({"x": np.linspace(0, 1, n), "g": np.arange(n) // 5, "h": np.arange(n) % 2})
    tracemalloc.start()
    design = build_design("~ x + (x | g)", data)
    rows = design.encode(data)
    with pytest.raises(InputError, match="20,000 columns"):
        build_design("~ factor(g)", data)
    with pytest.raises(InputError, match="cells"):
        build_design("~ factor(g %/% 5)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    assert_array_equal(rows.groups[0].codes, data.g)
