"""Any text gives a design or an InputError, and none runs code."""

import string
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesmix.data.design.building import build_design
from bayesmix.data.formula.parser import parse
from bayesmix.data.formula.syntax import source
from bayesmix.errors import BayesmixWarning, InputError

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
DATA = pd.DataFrame(
    {"y": np.arange(12.0), "x": np.linspace(-1, 3, 12), "a": list("pqr") * 4, "g": [1, 2] * 6}
)
ATOMS = ["x", "x", "a", "g", "`x`", "0", "1", "2", "0.5", "1e300", "TRUE", "'p'", "pi", "c()"]
OPERATORS = ["+", "-", "*", "/", ":", "^", "|", "||", "%in%", "==", ">", "&", "%%"]
FUNCTIONS = [
    *("I", "log", "scale", "poly", "bs", "ns", "factor", "relevel", "offset", "c", "ifelse"),
    *("mean", "sd", "round", "pmax", "as.character", "as.numeric", "cbind", "Surv"),
]
expressions = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(OPERATORS), inner)
        | st.builds("{}{}".format, st.sampled_from("-!"), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(FUNCTIONS),
            st.lists(inner, min_size=1, max_size=3).map(", ".join),
        )
    ),
    max_leaves=6,
)
characters = st.text(string.printable + "\0é−’\u0301٣²")
fragments = st.lists(st.sampled_from([*ATOMS, *OPERATORS, *FUNCTIONS, *"()[],=~`'\". "]))


def check_design_or_input_error(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", BayesmixWarning)
        try:
            design = build_design(formula, DATA, missing="drop")
        except InputError:
            return
        again = design.encode(design.kept[:2])
    assert np.isfinite(design.rows.fixed).all()
    assert design.rows.fixed.shape == (len(design.kept), len(design.fixed_labels))
    np.testing.assert_allclose(again.fixed, design.rows.fixed[:2], atol=1e-12)


@seeded
@given(characters | fragments.map("".join))
def test_any_text(text):
    check_design_or_input_error(f"y ~ {text}")


@seeded
@given(expressions, st.sampled_from(["y ~ {}", "{} ~ 1", "~ I({})", "~ ({} | g)", "~ (1 | {})"]))
def test_any_expression_in_any_place(expression, place):
    check_design_or_input_error(place.format(expression))


@seeded
@given(expressions)
def test_labels_parse_back_to_the_same_expression(expression):
    _, node = parse(f"~ I({expression})")
    assert parse(f"~ {source(node)}") == (None, node)


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(__import__('pathlib').Path('{path}').touch())",
        "x.to_csv('{path}')",
        "np.save('{path}', x)",
        "{{open('{path}', 'w')}}",
        "I([open('{path}', 'w') for _ in x])",
    ],
)
def test_code_is_not_run(tmp_path, code):
    with pytest.raises(InputError):
        build_design("y ~ " + code.format(path=tmp_path / "made"), DATA)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be text"),
        ("y = x", "no ~"),
        ("y ~ x + 1 | g", "in parentheses"),
        ("y ~ x +", "ends after"),
        ("y ~ (1 | g", r"needs '\)'"),
        ("y ~ my column", "backticks"),
        ("y ~ .", "List them"),
        ("y ~ x^2", r"write I\(x \*\* 2\)"),
        ("y ~ x / 10", r"inside I\(\)"),
        ("y ~ x - offset(x)", "wrong place"),
        ("y ~ x * (1 | g)", "wrong place"),
        ("y ~ (0 | g)", "no term before"),
        ("y ~ y + x", "also a predictor"),
        ("y ~ scal(x)", "Did you mean 'scale'"),
        ("y ~ poly(x, degre=2)", "arguments are: x, degree, raw"),
        ("y ~ DATA", "no column 'DATA'"),
        ("y ~ x.values", "no column 'x.values'"),
        ("y ~ I(9^9^9^9)", "not finite"),
        ("y ~ poly(x, 1e9)", "from 1 to 100"),
        ("y ~ factor(g, levels=1:1e12)", "at most"),
        pytest.param("y ~ x" + " + x" * 6000, "limit is 20,000", id="long"),
        pytest.param("y ~ " + "(" * 5000 + "x" + ")" * 5000, "nested", id="deep"),
        pytest.param("y ~ I(x" + "*x" * 5000 + ")", "nested", id="chain"),
        pytest.param(f"y ~ ({'+'.join(f'v{i}' for i in range(40))})^40", "terms", id="power"),
    ],
)
def test_refusals_say_why(formula, message):
    with pytest.raises(InputError, match=message):
        build_design(formula, DATA)


def test_a_thousand_terms_are_not_too_deep():
    data = pd.DataFrame(np.eye(3, 1000)).add_prefix("v")
    design = build_design("~ 0 + " + " + ".join(data.columns), data)
    np.testing.assert_array_equal(design.rows.fixed, data)
