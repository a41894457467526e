"""The kernels' cache, on a small package whose files change between processes."""

import os
import select
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock

FILES = {
    "constants.py": "SCALE = 2.0\n",
    "callee.py": """
from typing import NamedTuple
from ttgc.runtime.jit import kernel

class Pair(NamedTuple):
    low: float
    high: float

@kernel(inner=True)
def shifted(x):
    return x + 1.0
""",
    "caller.py": """
import numba
import callee
import constants
from ttgc.runtime.jit import kernel

@kernel()
def calls(x):
    return callee.shifted(x)

@kernel()
def scales(x):
    return constants.SCALE * x

@kernel()
def low(pair):
    return pair.low

@kernel()
def alone(x):
    return -x
""",
}
ALL = """
import callee
from caller import *
Pair = next(value for value in vars(callee).values() if hasattr(value, "_fields"))
print(calls(1.0), scales(1.0), low(Pair(low=5.0, high=6.0)), alone(1.0))
print(*(kernel.__name__ for kernel in (calls, scales, low, alone) if kernel.stats.cache_misses))
"""
ONE = "from caller import alone; print(alone(1.0), len(alone.stats.cache_misses))"


@pytest.fixture(autouse=True)
def package(in_a_new_folder, monkeypatch):
    for name, text in FILES.items():
        Path(name).write_text(text)
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.path.abspath("cache"))
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")


def printed(code):
    ran = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=200)
    assert ran.returncode == 0, ran.stderr
    return ran.stdout.splitlines()


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def test_an_upgrade_recompiles_the_kernels_that_it_reaches_and_no_others():
    assert printed(ALL) == ["2.0 2.0 5.0 -1.0", "calls scales low alone"]
    edit("callee.py", "x + 1.0", "x + 10.0")
    edit("constants.py", "2.0", "3.0")
    edit("callee.py", "low: float\n    high: float", "high: float\n    low: float")
    assert printed(ALL) == ["11.0 3.0 5.0 -1.0", "calls scales low"]
    edit("callee.py", "Pair", "Couple")
    assert printed(ALL) == ["11.0 3.0 5.0 -1.0", "low"]


def test_a_c_function_follows_its_callee():
    edit("caller.py", "@kernel()\ndef calls", "def calls")
    code = "from caller import *; from ttgc.runtime.jit import c_function"
    code += "; f = c_function(calls, numba.float64(numba.float64))"
    code += "; print(f.ctypes(1.0), f.cache_hits)"
    assert printed(code) == ["2.0 0"]
    edit("callee.py", "x + 1.0", "x + 10.0")
    assert printed(f"{code}; {code}") == ["11.0 0", "11.0 1"]


def test_the_address_of_a_large_array_is_not_cached():
    edit("callee.py", "class Pair", "import numpy\nTABLE = numpy.arange(200_000.0)\n\nclass Pair")
    edit("callee.py", "x + 1.0", "TABLE[int(x)]")
    for _ in range(2):
        assert printed("from caller import calls; print(calls(7.0), len(calls.stats.cache_misses))") == ["7.0 1"]


def test_an_emptied_cache_is_replaced():
    assert printed(ONE) == ["-1.0 1"]
    for file in Path("cache").rglob("*.nb?"):
        file.write_bytes(b"")
    assert printed(ONE) == ["-1.0 1"]


def test_only_a_process_that_must_compile_waits_and_it_says_why():
    assert printed(ONE) == ["-1.0 1"]
    cached = next(Path("cache").rglob("*.nbc"))
    with FileLock(cached.with_name("caller.alone.lock")):
        loading = subprocess.run([sys.executable, "-c", ONE], capture_output=True, text=True, timeout=60)
        assert (loading.stdout, loading.stderr) == ("-1.0 0\n", "")
        cached.rename("aside")
        waiting = subprocess.Popen(
            [sys.executable, "-c", ONE], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        assert select.select([waiting.stderr], [], [], 30)[0], "it waits in silence"
        assert waiting.stderr.readline().startswith("Waiting for another process, which is compiling")
        Path("aside").rename(cached)
    assert waiting.communicate(timeout=200)[0] == "-1.0 0\n"


def test_a_full_disk_does_not_fail_the_call():
    pytest.importorskip("resource")
    quota = "import caller, resource; resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))"
    assert printed(f"{quota}; {ONE}") == ["-1.0 1"]
    assert not list(Path("cache").rglob("*.tmp"))


def test_kernels_run_where_no_folder_can_be_made(monkeypatch):
    for name in ("cache", "__pycache__", "home"):
        Path(name).touch()
    monkeypatch.setenv("HOME", os.path.abspath("home"))
    monkeypatch.setenv("XDG_CACHE_HOME", os.path.abspath("home"))
    assert printed(ONE) == ["-1.0 1"]
