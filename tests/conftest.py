"""Options with which CI runs some tests first, and the others later."""

from pathlib import Path

import pytest


def pytest_addoption(parser):
    parser.addoption("--record", type=Path, help="add the selected tests' names to this file")
    parser.addoption("--unrecorded", type=Path, help="leave out the tests named in this file")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if path := config.getoption("--unrecorded"):
        done = set(path.read_text().splitlines())
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in done])
        items[:] = [item for item in items if item.nodeid not in done]
    if path := config.getoption("--record"):
        with path.open("a") as file:
            file.write("".join(f"{item.nodeid}\n" for item in items))
