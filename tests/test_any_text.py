"""Any formula, prior or model file gives a model or an InputError, in all four models.

The properties are seeded. `-m slow` also fuzzes each for ten minutes, from fresh seeds.
"""

import json
import secrets
import time
import warnings
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st

import bayesmix as bmx
from bayesmix.model_files.schema import KINDS, parse_model_file
from tests import four_models
from tests.data.formula import test_formula_text as formula_text
from tests.priors.test_prior_text import CALLS

DATA = four_models.table(4, 6).assign(a=lambda rows: rows.arm.astype(str))
PARAMETERS = {"b": bmx.Parameter(0.5)}
FORMULAS = {
    "glmm": "event ~ x + (x | g)",
    "primm": "count ~ x + (1 | g)",
    "coxpotts": "Surv(time, status) ~ x",
    "nlmm": "y ~ b * x",
}
BUILDERS = {
    "glmm": lambda formula, **more: bmx.GLMM(formula, DATA, **more),
    "primm": lambda formula, **more: bmx.PRIMM(formula, DATA, **more),
    "coxpotts": lambda formula, **more: bmx.CoxPotts(formula, DATA, **more),
    "nlmm": lambda formula, **more: bmx.NLMM(formula, DATA, "g", PARAMETERS, **more),
}
kinds = st.sampled_from(list(BUILDERS))
expressions = formula_text.expressions
curves = st.recursive(
    st.sampled_from(["b", "b", "x", "0", "2", "1e300"]) | expressions,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(formula_text.OPERATORS), inner)
        | st.builds(
            "{}({})".format,
            st.sampled_from(["exp", "log", "sqrt", "abs", "ifelse", "pmax", "emax", "plogis"]),
            st.lists(inner, min_size=1, max_size=4).map(", ".join),
        )
    ),
    max_leaves=5,
)


@st.composite
def formulas(draw):
    kind = draw(kinds)
    text = draw(st.text() | formula_text.fragments.map("".join) | expressions | curves)
    left, right = FORMULAS[kind].split(" ~ ")
    places = ["{}", f"{{}} ~ {right}", f"{left} ~ {{}}", f"{left} ~ {right} + {{}}"]
    places += [f"{left} ~ x + ({{}} | g)", f"{left} ~ (1 | {{}})"]
    return kind, draw(st.sampled_from(places)).format(text)


PRIOR_KEYS = ["beta", "sd", "cor", "sigma", "Intercept", "x", "b", "level", "tau", "tau[beta]"]
numbers = st.sampled_from(["0", "1", "-1", "2.5", "1e-300", "1e300", "inf"])
priors = st.tuples(
    kinds,
    st.sampled_from([*PRIOR_KEYS, "shape", "preset"]) | st.text(max_size=5),
    st.text()
    | CALLS
    | st.builds(
        "{}({})".format,
        CALLS.map(lambda call: call.partition("(")[0]) | st.just("LKJ"),
        st.lists(numbers, max_size=3).map(", ".join),
    ),
)

WORDS = [*DATA, "", "~ x", "~ (1 | g)", "drop", "bonds", "poisson", "log", "full", "rows.csv"]
scalars = (
    st.sampled_from([*WORDS, "cumulative", "x > 0", "Normal(0, 1)"]).map(json.dumps)
    | st.sampled_from(["true", "false", "nan", "1979-05-27", "3", "10_000_000_000"])
    | numbers
)
values = st.recursive(
    scalars,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{', '.join(items)}]")
        | st.builds("{{{} = {}}}".format, st.sampled_from(["g", "x", "b", "start", "arm"]), inner)
    ),
    max_leaves=4,
)
DATA_KEYS = ["subset", "levels", "encoding", "separator", "decimal", "header_row", "text", "sheet"]


@st.composite
def model_files(draw):
    kind = draw(kinds)
    lines = {"model": f'"{kind}"', "formula": f'"{FORMULAS[kind]}"', "data.path": '"rows.csv"'}
    lines |= {"group": '"g"', "parameters": "{b = 0.5}"} if kind == "nlmm" else {}
    keys = [*KINDS[kind].arguments, "priors", *(f"data.{key}" for key in DATA_KEYS)]
    lines |= draw(st.dictionaries(st.sampled_from(keys), values, max_size=2))
    content = "\n".join(f"{key} = {value}" for key, value in lines.items()).encode()
    if draw(st.integers(0, 3)) == 0:
        at = draw(st.integers(0, len(content)))
        content = (
            content[:at] + draw(st.binary(max_size=4)) + content[at + draw(st.integers(0, 3)) :]
        )
    return content


def from_formula(case, _):
    return BUILDERS[case[0]](case[1])


def from_prior(case, _):
    kind, key, text = case
    return BUILDERS[kind](FORMULAS[kind], priors={key: text})


def from_file(content, folder):
    file = parse_model_file(content, folder)
    return getattr(bmx, file.kind.class_name)(data=file.data.load(), **file.arguments)


PARSERS = {
    "formula": (formulas(), from_formula),
    "prior": (priors, from_prior),
    "model file": (model_files(), from_file),
}


@pytest.fixture
def folder(tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path


def explore(parser, folder, examples, start):
    """Return how many of the texts gave a model."""
    (texts, build), built = PARSERS[parser], []

    @seed(start)
    @settings(
        max_examples=examples, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    @given(texts)
    def check(text):
        with warnings.catch_warnings(action="ignore"), suppress(bmx.InputError):
            assert build(text, folder).describe().formula
            built.append(text)

    check()
    return len(built)


@pytest.mark.parametrize("parser", PARSERS)
def test_any_text_gives_a_model_or_an_input_error(parser, folder):
    assert 0 < explore(parser, folder, 200, start=1) < 200


@pytest.mark.parametrize("kind", ["glmm", "primm", "coxpotts"])
@pytest.mark.parametrize("size", ["1e200", "1e-200"])
def test_a_column_whose_square_is_out_of_range_is_named(kind, size):
    with pytest.raises(bmx.InputError, match=r"I\(exposure .*change its unit"):
        BUILDERS[kind](f"{FORMULAS[kind]} + I(exposure * {size})")


@pytest.mark.parametrize(
    ("kind", "lines"),
    [
        ("primm", "unit = [[]]"),
        ("primm", "unit = [true]"),
        ("primm", 'arm = ""'),
        ("glmm", 'Z = {g = [[], "g"]}'),
        ("glmm", 'family = "cumulative"\ncategories = [1979-05-27]'),
    ],
)
def test_a_value_of_the_wrong_kind_is_an_input_error(kind, lines, folder):
    text = f'model = "{kind}"\nformula = "{FORMULAS[kind]}"\ndata.path = "rows.csv"\n{lines}'
    with pytest.raises(bmx.InputError):
        from_file(text.encode(), folder)


@pytest.mark.slow
@pytest.mark.parametrize("parser", PARSERS)
def test_ten_minutes_of_fuzzing(parser, folder):
    end, rounds, built = time.monotonic() + 600, 0, 0
    while time.monotonic() < end:
        rounds, built = rounds + 1, built + explore(parser, folder, 1000, secrets.randbits(64))
    print(f"{parser}: {rounds},000 texts, {built:,} models")  # noqa: T201
    assert built


@pytest.mark.parametrize("kind", BUILDERS)
@pytest.mark.parametrize("code", ["open('{}', 'w')", "__import__('pathlib').Path('{}').touch()"])
def test_code_is_refused_and_not_run(kind, code, folder):
    code = code.format(folder / "touched")
    attempts = [
        lambda: from_formula((kind, f"{FORMULAS[kind]} + {code}"), folder),
        lambda: from_prior((kind, "x" if kind != "nlmm" else "b", f"Normal({code}, 1)"), folder),
        lambda: from_file(
            f'formula = "y ~ x"\ndata = {{path = "rows.csv", subset = "{code}"}}'.encode(), folder
        ),
    ]
    for attempt in attempts:
        with pytest.raises(bmx.InputError):
            attempt()
    assert not (folder / "touched").exists()
