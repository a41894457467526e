"""The default command on the F-8 beside `--direct --workers 0`. With `--cold`, also with an empty cache of kernels.

`--beside=FOLDER` does that in a checkout of another commit too.
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import header, row, timed
from published import EXAMPLES, fit, flag_values, wait_for_the_recorder

REPEATS = 3


def seconds(*flags, checkout=None):
    """Of the command, and of the recorder after it."""
    with tempfile.TemporaryDirectory() as out:
        run = fit(EXAMPLES / "f8.toml", Path(out), *flags, checkout=checkout)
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
            others = flag_values("beside")
            header("on a new machine", "the default")
            for number, checkout in enumerate([None, *others]):
                os.environ |= {"NUMBA_CACHE_DIR": f"{home}/kernels-{number}", "PREFECT_HOME": f"{home}/new-{number}"}
                row(checkout or "this checkout", f"{seconds(checkout=checkout)[0]:.0f} s")
