"""The case studies are stored with their results, and with nothing of the machine that ran them."""

import re

import nbformat
import pytest
from nbformat.v4 import new_output

from case_studies.run import FOLDER, lasting

NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_case_study_is_listed_and_shows_its_results(path):
    assert f"({path.name})" in (FOLDER / "README.md").read_text(encoding="utf-8")
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in cells), "run `make case-studies CASE_ARGS=--store`"
    for output in (output for cell in cells for output in cell.outputs):
        text = output.get("text") or output.data["text/plain"]
        assert not re.search(r"ConvergenceWarning|site-packages|ipykernel_|/tmp/", text)


def test_storing_keeps_results_and_our_warnings_without_their_paths():
    noise = "compiling\n/home/a/cell.py:3: BayesmixWarning: Dropped 2 rows.\n  model.fit()\n"
    outputs = [
        new_output("stream", name="stdout", text="42\n"),
        new_output("stream", name="stderr", text=noise),
        new_output("stream", name="stderr", text="compiling\n"),
        new_output("display_data", data={"text/plain": "Sampling ━━━━ 100%"}),
    ]
    assert [x.text for x in lasting(outputs)] == ["42\n", "BayesmixWarning: Dropped 2 rows.\n"]
