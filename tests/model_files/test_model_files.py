import re
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmix as bmx
from bayesmix.model_files.schema import parse_model_file, read_model_file

SHIPPED = sorted((Path(__file__).parents[2] / "models").glob("*.toml"))
CLEAN = """\
version = 1
model = "glmm"
formula = "größe ~ ph.ecog + (1 | g)"
family = "poisson"
[data]
path = "tables/new.csv"
[priors]
ph.ecog = "Normal(0, 1)"
"sd(Intercept|g)" = "HalfNormal(2)"
[fit]
draws = 200
"""


def parse(text, encoding="utf-8"):
    return parse_model_file(text.encode(encoding), Path("study"))


def test_a_file_gives_arguments_data_and_options():
    file = parse(CLEAN)
    assert file.kind.class_name == "GLMM"
    assert file.arguments == {
        "formula": "größe ~ ph.ecog + (1 | g)",
        "family": "poisson",
        "priors": {"ph.ecog": "Normal(0, 1)", "sd(Intercept|g)": "HalfNormal(2)"},
    }
    assert file.data.location == Path("study/tables/new.csv")
    assert file.fit_options == {"draws": 200}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(encoding, line_end):
    assert parse(CLEAN.replace("\n", line_end), encoding) == parse(CLEAN)


@pytest.mark.parametrize(
    "path", [r'"tables\new.csv"', r'"tables\\new.csv"', r"'tables\new.csv'", r'".\tables\new.csv"']
)
def test_windows_paths_name_the_same_file(path):
    assert parse(CLEAN.replace('"tables/new.csv"', path)) == parse(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("family", "famly", "Did you mean 'family'"),
        ("draws", "draw", r"under \[fit\]. Did you mean 'draws'"),
        ("[priors]", "[prior]", "Did you mean 'priors'"),
        ("draws = 200", 'link = "log"', "'link' belongs above the first table"),
        ("version = 1", "seed = 1", r"'seed' belongs under \[fit\]"),
        ("200", '"2.000"', "must be a whole number, not '2.000'"),
        ("200", '"2,000"', "must be a whole number, not '2,000'"),
        ("200", "200\nDraws = 5", "'draws' is given twice"),
        ("200", "true", "must be a whole number, not true"),
        ('"Normal(0, 1)"', "1", "must be text in quotes"),
        ("version = 1", "version = 2\nnovelty = 1", "format version 2"),
        ('"glmm"', '"glm"', "Did you mean 'glmm'"),
        ('"poisson"', "poisson", "line 4.*needs quotes"),
        ('"poisson"', "“poisson”", "curly quotes"),
        ("formula", "title", "needs a formula"),
        ("[data]", '[data]\ndataset = "lme4::cbpp"', "either path"),
        ("[data]", "[data]\nlevels.g = [1, 1.0]", "twice"),
        pytest.param("200", "[" * 5000, "nested too deeply", id="brackets"),
        pytest.param("draws", "a." * 5000 + "a", "dots", id="dots"),
        pytest.param("= 1", "= 0x" + "f" * 5000, "too large", id="digits"),
    ],
)
def test_mistakes_are_named(old, new, message):
    with pytest.raises(bmx.InputError, match=message):
        parse(CLEAN.replace(old, new))


def test_a_legacy_code_page_is_read_with_a_warning():
    with pytest.warns(bmx.BayesmixWarning, match="read as cp1252.*größe"):
        assert parse(CLEAN, "cp1252") == parse(CLEAN)


def test_text_pasted_from_a_page_changes_nothing():
    assert parse("```toml\n" + CLEAN.replace(" = ", "\xa0=\xa0") + "```\n") == parse(CLEAN)


def test_levels_are_put_in_the_declared_order_and_none_is_lost(tmp_path):
    (tmp_path / "pain.csv").write_text("pain,dose\nhigh,2\nlow,10\n,2\n")
    text = 'formula = "pain ~ dose"\n[data]\npath = "pain.csv"\n[data.levels]\ndose = [10, 2]\n'
    (tmp_path / "model.toml").write_text(text + 'pain = ["low", "high"]')
    data = read_model_file(tmp_path / "model.toml").data.load()
    assert data["pain"].cat.codes.tolist() == [1, 0, -1]
    assert data["dose"].cat.codes.tolist() == [1, 0, 1]

    (tmp_path / "model.toml").write_text(text + 'pain = ["low", "severe"]')
    with pytest.raises(bmx.InputError, match="holds 'high'"):
        read_model_file(tmp_path / "model.toml").data.load()


VALUES = ["1", "-1", "nan", "true", "1979-05-27", '""', '"~/\\u0000"', "[]", "[[1]]", "{}", "{a=1}"]
KEYS = ["version", "model", "formula", "data", "priors", "fit", "path", "levels", "levels.a", "x"]
LINES = st.one_of(
    st.sampled_from([*CLEAN.splitlines(), "[data.levels]", "[[data]]"]),
    st.builds("{} = {}".format, st.sampled_from(KEYS), st.sampled_from(VALUES)),
    st.text(max_size=10),
)


@st.composite
def edited_files(draw):
    lines = CLEAN.splitlines()
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(lines)))
        lines[start : start + draw(st.integers(0, 2))] = [draw(LINES)]
    return "\n".join(lines).encode()


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@settings(max_examples=500, derandomize=True, database=None, deadline=None)
@given(st.one_of(st.binary(), edited_files()))
def test_any_content_gives_a_model_file_or_an_input_error(content):
    with suppress(bmx.InputError):
        assert isinstance(parse_model_file(content, Path()).arguments["formula"], str)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_files_build_their_models_and_credit_their_data(path):
    file = read_model_file(path)
    assert file.build().parameters
    assert file.source


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(("200", number) for number in ('"200"', '" 200 "', "200.0", "2e2", '"2e2"')),
        ("version = 1", 'Version = "1"'),
        ("[data]\npath", "[DATA]\nPath"),
    ],
)
def test_quoted_numbers_and_capitals_change_nothing(old, new):
    file = parse(CLEAN.replace(old, new))
    assert file == parse(CLEAN)
    assert type(file.fit_options["draws"]) is int


@pytest.mark.parametrize(
    "text",
    [
        'model = "coxpotts"\nintervals = [<1>, <2.5>]\nflexible = <false>\nmetric.age = <2>',
        'model = "nlmm"\ngroup = "g"\nlimit = <0.1>\nparameters.ka = { start = <-1.5> }',
        'sigma = <2.5>\nevent = "1"\ncategories = ["1", "02"]',
    ],
)
def test_quoted_numbers_in_each_kind_of_model(text):
    text = f'formula = "y ~ x"\n{text}\n[data]\npath = "a.csv"'
    quoted, bare = (parse(re.sub("[<>]", mark, text)).arguments for mark in ('"', ""))
    assert quoted == bare
    assert quoted.get("categories", ["1", "02"]) == ["1", "02"]


def test_declared_levels_stay_labels_under_a_name_in_another_case(tmp_path):
    (tmp_path / "a.csv").write_text("y,Dose\n1,5%\n2,10%\n3,20%\n")
    text = 'formula = "y ~ dose"\n[data]\npath = "a.csv"\nlevels.dose = ["20%", "5%", "10%"]'
    with pytest.warns(bmx.BayesmixWarning, match="'Dose' for 'dose'"):
        data = parse_model_file(text.encode(), tmp_path).data.load()
    assert data["dose"].cat.codes.tolist() == [1, 2, 0]
