"""What Prefect adds to a fit of the F-8: the default command beside `--direct`, without a server and with one running.

With `--cold`, also the default command with an empty cache of kernels. `--beside=FOLDER` does that in a checkout of
another commit too.
"""

import os
import sys
import tempfile
from pathlib import Path

from measuring import header, row
from published import EXAMPLES, fit, flag_values

from ttgc_flows.orchestration.server import starting_server

REPEATS = 3


def seconds(*flags, checkout=None):
    with tempfile.TemporaryDirectory() as out:
        run = fit(EXAMPLES / "f8.toml", Path(out), *flags, checkout=checkout)
    assert run["status"] == 0
    return run["wall"]


def compare(label, repeats=REPEATS):
    direct, default = map(min, zip(*[(seconds("--direct"), seconds()) for _ in range(repeats)]))
    row(label, f"{direct:.1f} s", f"{default:.1f} s", f"{default - direct:.1f} s", f"{default / direct:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        os.environ |= {"PREFECT_HOME": home, "PREFECT_API_URL": ""}
        seconds("--direct")
        header("Prefect's server", "--direct", "the default", "more", "ratio")
        compare("none, and no database yet", 1)
        compare("none")
        with starting_server(lasting=True) as connect, connect() as url:
            os.environ["PREFECT_API_URL"] = url
            compare("running")
        os.environ["PREFECT_API_URL"] = ""
        if "--cold" in sys.argv:
            header("on a new machine", "the default")
            for number, checkout in enumerate([None, *flag_values("beside")]):
                os.environ |= {"NUMBA_CACHE_DIR": f"{home}/kernels-{number}", "PREFECT_HOME": f"{home}/new-{number}"}
                row(checkout or "this checkout", f"{seconds(checkout=checkout):.0f} s")
