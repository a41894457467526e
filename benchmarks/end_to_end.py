"""`ttgc fit cucker-smale -p agents=50`, as whole commands: through Prefect, by workers, and from a warm store."""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from measuring import header, row

import ttgc
from ttgc_storage import load_controller


def fit(out, *flags):
    """The summary, with the command's wall time and the peak of its processes' memory together."""
    command = [sys.executable, "-m", "ttgc_flows", "fit", "cucker-smale", "--out", out, "--json", *flags]
    began, peak = time.perf_counter(), 0
    process = psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    while True:
        with suppress(psutil.TimeoutExpired):
            assert process.wait(0.5) == 0
            return json.load(process.stdout) | {"wall": time.perf_counter() - began, "peak": peak}
        with suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))


if __name__ == "__main__":
    header("flags", "store", "solved", "command, s", "fit, s", "peak memory, GB")
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        fit(Path(folder, "warm-up"), "--direct")
        for out, flags in (
            ("a", []),
            ("b", ["--direct", "--workers", "1"]),
            ("c", ["--direct", "--workers", "2"]),
            ("c", ["--direct"]),
        ):
            store = "warm" if Path(folder, out).exists() else "empty"
            runs.append(run := fit(Path(folder, out), "-p", "agents=50", *flags))
            row(
                " ".join(flags) or "none",
                store,
                run["solved"],
                f"{run['wall']:.1f}",
                f"{run['seconds']:.1f}",
                f"{run['peak'] / 1e9:.2f}",
            )
        controllers = [load_controller(Path(folder, out)) for out in "abc"]
    start = 0.4 * np.arange(100) / 100
    assert all(np.array_equal(each(start), controllers[0](start)) for each in controllers)
    final = np.abs(ttgc.simulate(controllers[0].problem, controllers[0], start, 30).states[-1]).max()
    print(
        f"\nRank {max(run['ranks'])}, control error {run['control_error']:.1e}, largest state at T = 30: {final:.0e}."
    )
    whole, alone = (runs[1][key] / runs[2][key] for key in ("wall", "seconds"))
    print(f"Two workers against one: {whole:.2f}× for the command, {alone:.2f}× for the fit.")
    print(f"Warm against cold: {runs[2]['wall'] / runs[3]['wall']:.1f}×.")
