"""A command speaks while it works, and stops when it is told to."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import HERE, PENDULUM, cli, shell

from ttgc_flows.cli.signals import STOPPED
from ttgc_flows.orchestration import waiting

CAUGHT = (
    "try:\n    signal.raise_signal(signal.SIGTERM)\n    time.sleep(60)\nexcept BaseException:\n    {}\ntime.sleep(60)"
)


@pytest.mark.parametrize(
    "code",
    [
        pytest.param(CAUGHT.format("raise TypeError('in method DM')"), id="replaced"),
        pytest.param(CAUGHT.format("pass"), id="swallowed"),
        pytest.param(
            "threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGTERM]).start()\n"
            "hashlib.pbkdf2_hmac('sha256', b'', b'', 2 * 10**9)",
            id="unheard in one long call",
        ),
        pytest.param(
            "import scipy.sparse.linalg\n"
            "def solve():\n"
            "    factors = scipy.sparse.linalg.splu(scipy.sparse.eye(3, format='csc'))\n"
            "    os.kill(os.getpid(), signal.SIGTERM)\n"
            "    time.sleep(60)\n"
            "threading.Thread(target=solve, daemon=True).start()\n"
            "time.sleep(60)",
            id="a solve left inside SuperLU",
        ),
    ],
)
def test_sigterm_always_ends_in_the_same_way(code):
    Path("mine.py").write_text(f"import hashlib, os, signal, threading, time\n{code}\n")
    assert shell("check", "mine.py") == (143, "", f"{STOPPED}\n")


def test_a_slow_check_says_what_it_is_doing(monkeypatch):
    monkeypatch.setattr(waiting, "FIRST_WORD", 0)
    Path("mine.py").write_text(f"import time, ttgc\ntime.sleep(0.1)\nproblem = ttgc.load_problem({str(PENDULUM)!r})")
    monkeypatch.setattr("ttgc_flows.judging.checking.warm_up", lambda _: time.sleep(0.1))
    said = cli("check", "mine.py", "--sampler", "sdre").err
    assert "Reading mine.py" in said
    assert "Trying samples of 2 states" in said


def test_a_large_sweep_gives_its_size_before_it_checks_a_case():
    Path("grid.toml").write_text(f'problem = "absent.toml"\n[fit]\nseed = {list(range(1200))}')
    ran = cli("sweep", "grid.toml", *HERE)
    assert ran.status == 2
    assert ran.err.startswith("The sweep has 1,200 cases.")


def test_of_processes_that_start_together_one_compiles_and_says_so(tmp_path):
    Path("kernels.py").write_text(
        "import numba\nfrom ttgc.runtime.compiling import compiled_once\n"
        "@compiled_once\n@numba.njit(cache=True)\ndef twice(x):\n    return 2 * x\n"
    )
    code = "import kernels; print(flush=True); input(); print(kernels.twice(2), len(kernels.twice.stats.cache_misses))"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    both = [subprocess.Popen([sys.executable, "-c", code], text=True, env=environment, **pipes) for _ in range(2)]
    for process in both:
        process.stdout.readline()
    for process in both:
        print(file=process.stdin, flush=True)
    outcomes = sorted(process.communicate(timeout=200) for process in both)
    assert [(out, "Compiling" in err) for out, err in outcomes] == [("4 0\n", False), ("4 1\n", True)]
