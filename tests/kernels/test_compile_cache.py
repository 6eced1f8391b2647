import os
import subprocess
import sys

import numba
import pytest

from bayesmix.kernels import caching, compiling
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
    monkeypatch.setattr(caching.platformdirs, "user_cache_dir", lambda: str(tmp_path / "user"))
    folder = caching.cache_folder.__wrapped__(compiling.__name__)
    assert folder.startswith(str(tmp_path / "user"))


def test_kernels_run_with_no_cache_at_all(monkeypatch):
    monkeypatch.setattr(compiling, "cache_folder", lambda *_: None)
    assert compiling.entry(lambda x: x + 1)(1) == 2


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (caching.binding, "get_host_cpu_name", lambda: "another"),
        (caching.binding, "get_host_cpu_features", caching.binding.FeatureMap),
        (numba.config, "CPU_NAME", "generic"),
    ],
)
def test_another_processor_gets_another_folder(monkeypatch, owner, name, other):
    own = caching.cache_folder(compiling.__name__)
    monkeypatch.setattr(caching, "_processor", caching._processor.__wrapped__)
    assert caching.cache_folder.__wrapped__(compiling.__name__) == own
    monkeypatch.setattr(owner, name, other)
    assert caching.cache_folder.__wrapped__(compiling.__name__) != own


def test_a_change_to_a_callee_in_another_folder_is_compiled(tmp_path):
    (tmp_path / "theirs" / "deep").mkdir(parents=True)
    (tmp_path / "theirs" / "__init__.py").touch()
    header = "from bayesmix.kernels.compiling import entry, inner\n"
    caller = "from .deep import callee\n@entry\ndef run(x): return callee.step(x)"
    (tmp_path / "theirs" / "caller.py").write_text(header + caller)
    command = [sys.executable, "-B", "-c", "from theirs.caller import run; print(run(1))"]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": paths}
    for step in (1, 2):
        callee = f"@inner\ndef step(x): return x + {step}"
        (tmp_path / "theirs" / "deep" / "callee.py").write_text(header + callee)
        assert int(subprocess.check_output(command, env=settings)) == 1 + step
