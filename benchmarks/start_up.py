"""The default command on the F-8 beside `--direct --workers 0`. With `--cold`, also with an empty cache of kernels.

Prefect's recorder may outlast the command. It is waited for between runs, so that it slows no other.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

from measuring import header, row, timed
from published import EXAMPLES, fit

from ttgc_flows.orchestration.spool import EVENTS, recorder_lock, spool_folder

REPEATS = 3


def wait_for_the_recorder():
    while True:
        with recorder_lock(spool_folder()) as is_free:
            if is_free and not any(spool_folder().glob(f"*{EVENTS}")):
                return
        time.sleep(0.1)


def seconds(*flags):
    """Of the command, and of the recorder after it."""
    with tempfile.TemporaryDirectory() as out:
        run = fit(EXAMPLES / "f8.toml", Path(out), *flags)
    assert run["status"] == 0
    return run["wall"], timed(wait_for_the_recorder)[1]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ["PREFECT_HOME"] = home
        seconds()
        pairs = [(seconds("--direct", "--workers=0"), seconds()) for _ in range(REPEATS)]
        (direct, _), (default, after) = (min(runs) for runs in zip(*pairs))
        header("--direct --workers 0", "the default", "ratio", "the recorder afterwards")
        row(f"{direct:.1f} s", f"{default:.1f} s", f"{default / direct:.2f}", f"{after:.1f} s")
        if "--cold" in sys.argv:
            os.environ |= {"NUMBA_CACHE_DIR": f"{home}/kernels", "PREFECT_HOME": f"{home}/new"}
            header("the default on a new machine")
            row(f"{seconds()[0]:.0f} s")
