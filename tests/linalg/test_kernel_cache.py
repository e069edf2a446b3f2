"""The cache on disk never serves stale or damaged code."""

import importlib.util
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import pytest

from mol_rk.linalg.simd.compilation import compiled
from tests.new_process import PACKAGE, python

compile_anew = compiled.__wrapped__


@pytest.fixture
def third(tmp_path, monkeypatch):
    """A tiny kernel, whose cache is under `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "tiny.py").write_text("def third(x):\n    return x / 3\n")
    spec = importlib.util.spec_from_file_location("tiny", tmp_path / "tiny.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "tiny", module)
    spec.loader.exec_module(module)
    return module.third


def value_and_hits(function, signature="f8(f8)"):
    kernel = compile_anew(function, signature)
    return kernel(1.5), sum(kernel.stats.cache_hits.values())


def stored(folder):
    return [path for path in (folder / "cache").rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:200] + bytes(200) + content[400:],
    ],
    ids=["empty", "half written", "overwritten"],
)
def test_a_damaged_file_is_compiled_again_and_replaced(third, tmp_path, damage):
    assert value_and_hits(third) == (0.5, 0)
    for path in stored(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert [value_and_hits(third) for _ in range(2)] == [(0.5, 0), (0.5, 1)]


def test_one_signature_is_never_given_the_code_of_another(third, tmp_path):
    assert value_and_hits(third) == (0.5, 0)
    assert value_and_hits(third, "i8(f8)") == (0, 0)
    first, second = stored(tmp_path)
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    assert value_and_hits(third) == (0.5, 0)


def test_a_failed_write_costs_only_the_cache(third, tmp_path, monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    assert value_and_hits(third) == (0.5, 0) and not stored(tmp_path)


def test_two_first_runs_at_once_and_then_a_change_to_inlined_code(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "mol_rk", ignore=shutil.ignore_patterns("__pycache__"))
    linalg = tmp_path / "mol_rk" / "linalg"
    (linalg / "simd" / "inlined.py").write_text("GAIN = 2\n")
    (linalg / "direct" / "scaling.py").write_text(
        "from mol_rk.linalg.simd.inlined import GAIN\ndef scale(x):\n    return GAIN * x\n"
    )
    script = """
from mol_rk.linalg.direct.scaling import scale
from mol_rk.linalg.simd.compilation import compiled
for signature in "{0}({0})", "{1}({1})":
    kernel = compiled(scale, signature)
    print(kernel(3), sum(kernel.stats.cache_hits.values()))
"""

    def run(types):
        cache = str(tmp_path / "cache")
        return python("-c", script.format(*types), cwd=tmp_path, NUMBA_CACHE_DIR=cache).split()

    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(run, [("i8", "f8"), ("f8", "i8")])
    assert one[::2] == other[::2][::-1] == ["6", "6.0"]
    assert run(("i8", "f8")) == ["6", "1", "6.0", "1"]
    (linalg / "simd" / "inlined.py").write_text("GAIN = 10\n")
    assert run(("i8", "f8")) == ["30", "0", "30.0", "0"]


@pytest.mark.parametrize("setting", ["BOUNDSCHECK", "DEBUGINFO_DEFAULT", "OPT"])
def test_code_made_under_other_settings_is_kept_apart(third, monkeypatch, setting):
    assert value_and_hits(third) == (0.5, 0)
    with monkeypatch.context() as patch:
        usual = getattr(numba.config, setting)
        patch.setattr(numba.config, setting, type(usual)(1) if usual else 1)
        assert value_and_hits(third) == (0.5, 0)
    assert value_and_hits(third) == (0.5, 1)


def test_vector_operations_cached_by_different_profiled_runs_stay_distinct(tmp_path):
    (tmp_path / "arithmetic.py").write_text("""
import sys
import numpy as np
from mol_rk.linalg.simd.compilation import compiled
from mol_rk.linalg.simd.vectors import load, store
def plus(x):
    store(x, 0, load(x, 0) + load(x, 1))
def minus(x):
    store(x, 0, load(x, 0) - load(x, 1))
for name in sys.argv[1:]:
    x = np.repeat([[6.0], [2.0]], 8, axis=1)
    compiled(globals()[name], "void(f8[:, ::1])")(x)
    print(x[0, 0])
""")
    profiled = {"NUMBA_ENABLE_PROFILING": "1", "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    script = str(tmp_path / "arithmetic.py")
    assert python(script, "plus", **profiled).split() == ["8.0"]
    assert python(script, "minus", "plus", **profiled).split() == ["4.0", "8.0"]
