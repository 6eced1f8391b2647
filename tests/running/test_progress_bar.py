import sys
from unittest import mock

import pytest

from bayesmix.running import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "monotonic", lambda: now[0])
    return now


@pytest.mark.parametrize(
    ("seconds", "enabled", "shown"), [(0.1, True, False), (2, True, True), (2, False, False)]
)
def test_only_slow_work_shows_a_bar(clock, capsys, seconds, enabled, shown):
    with progress.progress_bar("[bold]Work", 10, enabled) as update:
        clock[0] = seconds
        update(5)
        update(10)
    output = capsys.readouterr()
    assert output.out == ""
    assert ("[bold]Work" in output.err and "100%" in output.err) if shown else output.err == ""


def test_an_interrupt_closes_the_bar_where_it_stood(clock, capsys):
    def work():
        with progress.progress_bar("Work", 10) as update:
            clock[0] = 2
            update(3)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert "30%" in capsys.readouterr().err


def test_a_notebook_gets_one_display_that_is_updated(clock, monkeypatch):
    notebook = mock.Mock()
    monkeypatch.setitem(sys.modules, "IPython.display", notebook)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    with progress.progress_bar("Work", 10) as update:
        clock[0] = 2
        update(3)
        update(10)
    notebook.display.assert_called_once()
    (last,) = notebook.display.return_value.update.call_args.args
    assert "100%" in last._repr_mimebundle_((), ())["text/html"]
