import os
import subprocess
import sys

from bayesmix.kernels import compiling
from tests.glmm.family_cases import model_for

SECOND_FIT = """
from numba.core import event
from tests.glmm.family_cases import model_for

with event.install_recorder("numba:compile") as recorder:
    model_for("poisson", terms="x * w + (x + w | g) + (1 | h)").fit(seed=1)
compiled = [found.data["dispatcher"].py_func for _, found in recorder.buffer]
print([f for f in compiled if f.__module__.startswith("bayesmix")])
"""


def test_another_formula_in_a_new_process_compiles_nothing(request):
    model_for("poisson", terms="(1 | g)").fit(seed=1)
    result = subprocess.run(
        [sys.executable, "-c", SECOND_FIT],
        capture_output=True,
        text=True,
        check=True,
        cwd=request.config.rootpath,
    )
    assert result.stdout.strip() == "[]"
    assert "compiling" not in result.stderr


def test_the_cache_moves_on_from_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setitem(os.environ, "NUMBA_CACHE_DIR", str(tmp_path / "file"))
    monkeypatch.setattr(compiling.platformdirs, "user_cache_dir", lambda: str(tmp_path / "user"))
    assert compiling._cache_folder.__wrapped__().startswith(str(tmp_path / "user"))


def test_kernels_run_with_no_cache_at_all(monkeypatch):
    monkeypatch.setattr(compiling, "_cache_folder", lambda *_: None)
    assert compiling.entry(lambda x: x + 1)(1) == 2
