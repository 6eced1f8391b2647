"""Pedigrees, known matrices and maps that a model file names by path."""

import numpy as np
import pandas as pd
import pytest

import bayesmix as bmx
from bayesmix.data.table.factors import level_label
from bayesmix.model_files.schema import parse_model_file

pytestmark = pytest.mark.filterwarnings("error::bayesmix.errors.BayesmixWarning")

PEDIGREE = "animal,sire,dam\n1,0,0\n2,0,0\n3,1,2\n4,1,3\n"
# By the tabular method: 4 is the offspring of 1 and of his daughter 3.
RELATED = np.array([[4, 0, 2, 3], [0, 4, 2, 1], [2, 2, 4, 3], [3, 1, 3, 5]]) / 4
MATRIX = pd.DataFrame(RELATED, [1, 2, 3, 4], [1, 2, 3, 4])
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)


@pytest.fixture
def parse(tmp_path):
    def write_and_parse(entry, content, name="new.csv", term="(1 | g)"):
        (tmp_path / "tables").mkdir(exist_ok=True)
        raw = content if isinstance(content, bytes) else content.encode()
        (tmp_path / "tables" / name).write_bytes(raw)
        (tmp_path / "rows.csv").write_text("y,g\n1.5,1\n2,2\n0.5,3\n4,4\n3,1\n1,2\n")
        text = f'formula = "y ~ {term}"\ndata.path = "rows.csv"\n{entry}'
        return parse_model_file(text.replace("FILE", f'"tables\\{name}"').encode(), tmp_path)

    return write_and_parse


def covariance(file):
    found = file.linked[0].load()
    order = np.argsort([level_label(label) for label in found.labels])
    matrix = found.matrix.toarray()[order][:, order]
    return np.linalg.inv(matrix) if found.inverse else matrix


@pytest.mark.parametrize(
    ("entry", "content"),
    [
        *(("pedigree.g = FILE", PEDIGREE.replace("0", x)) for x in ("0", "", "*", "000", "-")),
        ("pedigree.g = FILE", PEDIGREE.replace("animal,sire,dam", "ID,Father,Mother")),
        ("pedigree.g = FILE", "dam,sire,g\n3,1,4\n2,1,3\n"),
        ('pedigree.g = { path = FILE, sire = "bull" }', PEDIGREE.replace("sire", "bull")),
        ("pedigree.g = { path = FILE, missing_values = [-9] }", PEDIGREE.replace("0", "-9")),
        ("covariance.g = FILE", MATRIX.to_csv()),
        ("covariance.g = FILE", MATRIX.to_csv(index=False)),
        ("covariance.g = FILE", MATRIX.to_csv(index_label="g", sep=";", decimal=",")),
        ("covariance.g = FILE", MATRIX.rename(index=float, columns=float).to_csv()),
        ("covariance.g = FILE", MATRIX[[3, 1, 4, 2]].to_csv()),
        ("precision.g = FILE", (0 * MATRIX + np.linalg.inv(RELATED)).to_csv()),
    ],
)
def test_spellings_of_one_relationship(parse, entry, content):
    file = parse(entry, content)
    np.testing.assert_allclose(covariance(file), RELATED, atol=1e-12)
    assert file.build().describe().facts["Covariance of g"] == "known up to its SD"


def test_a_pedigree_of_sires_alone(parse):
    file = parse("pedigree.g = { path = FILE, dam = false }", "id,sire\n1,\n2,1\n")
    np.testing.assert_allclose(covariance(file), [[1, 0.5], [0.5, 1]])


def test_a_parent_of_both_sexes_without_a_row_draws_a_warning(parse):
    with pytest.warns(bmx.BayesmixWarning, match="'999' is both a sire and a dam"):
        parse("pedigree.g = FILE", PEDIGREE.replace("0", "999")).build()


@pytest.mark.parametrize(
    ("entry", "content", "message"),
    [
        ("pedigree.g = FILE", PEDIGREE.replace("0", "-9"), "'-9' has no row"),
        ("pedigree.g = FILE", PEDIGREE.replace("dam", "cow"), "hold the dam.*dam = false"),
        ("pedigree.g = FILE", PEDIGREE.partition("\n")[2], "first row of column names"),
        ('pedigree.g = { path = FILE, dam = "sire" }', PEDIGREE, "a column of their own"),
        ("pedigree.g = { path = FILE, dam = true }", PEDIGREE, "dam .* or false"),
        ("pedigree.g = { path = FILE, siree = 'a' }", PEDIGREE, "Did you mean 'sire'"),
        ("pedigree.path = FILE", PEDIGREE, "a file for a column"),
        ("pedigree.g = FILE\ncovariance.g = FILE", PEDIGREE, "only one"),
        ("pedigree.g = 'absent.csv'", PEDIGREE, "absent.csv"),
        ("covariance.g = FILE", MATRIX.to_csv(index=False, header=False), "first line"),
        ("covariance.g = FILE", MATRIX.to_csv(header=False), "first line"),
        ("covariance.g = FILE", MATRIX.to_csv().replace("1.25", "x"), "'x'"),
        ("covariance.g = FILE", MATRIX.to_csv().replace("1.25", ""), "no finite value"),
        ("covariance.g = FILE", MATRIX.iloc[:3, :3].to_csv(), "lacks '4'"),
    ],
)
def test_faults_are_named(parse, entry, content, message):
    with pytest.raises(bmx.InputError, match=message):
        parse(entry, content).build()


@pytest.mark.parametrize(
    ("entry", "content", "term"),
    [
        ("pedigree.g = FILE", PEDIGREE + "Ann,1,2\n5,1,ANN\n", "(1 | g)"),
        ("pedigree.g = FILE", PEDIGREE + "007,1,2\n5,1,7\n", "(1 | g)"),
        ("neighbours.g = FILE", "a,b\n1,2\n2,3\n3,4\n4,Ann\nAnn.,1\n", "icar(g)"),
    ],
)
def test_a_label_typed_in_two_ways_draws_a_warning(parse, entry, content, term):
    with pytest.warns(bmx.BayesmixWarning, match="has both .* kept apart"):
        parse(entry, content, term=term).build()


GAL = "0 4 map g\n1 1\n2\n2 2\n1 3\n3 2\n2 4\n4 1\n3\n"


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("map.csv", "from,to\n1,2\n2,3\n3,4\n"),
        ("map.csv", "1,2\n2,3\n3,4\n"),
        ("map.csv", '"","from","to"\n"1",1,2\n"2",2,3\n"3",3,4\n'),
        ("map.csv", (0 * MATRIX + CHAIN)[[3, 1, 4, 2]].to_csv()),
        ("map.csv", (0 * MATRIX + CHAIN).to_csv(index=False)),
        ("map.gal", GAL),
        ("map.GAL", GAL.replace("\n", "\r").encode("utf-16")),
    ],
)
def test_spellings_of_one_map(parse, name, content):
    file = parse("neighbours.g = FILE", content, name, "icar(g)")
    found = file.linked[0].load()
    assert found.labels == ["1", "2", "3", "4"]
    np.testing.assert_array_equal(found.links.toarray(), CHAIN)
    assert "sd(icar(g))" in {x for own in file.build().parameters.values() for x in own}
