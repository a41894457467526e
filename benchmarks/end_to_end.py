"""`ttgc fit cucker-smale -p agents=50`, as whole commands: through Prefect, by workers, and from a warm store.

`--beside=FOLDER` also times the default command in that checkout of another commit.
"""

import tempfile
from pathlib import Path

import numpy as np
from measuring import header, row
from published import fit, flag_values

import ttgc
from ttgc.evaluation.wording import sentence
from ttgc_storage import load_controller


def show(label, store, run):
    times = (f"{run[key]:.1f}" for key in ("wall", "seconds"))
    row(label, store, run["solved"], f"{run['control_error']:.1e}", *times, f"{run['peak'] / 1e9:.2f}")


if __name__ == "__main__":
    header("flags", "store", "solved", "control error", "command, s", "fit, s", "peak memory, GB")
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        fit("cucker-smale", Path(folder, "warm-up"), "--direct")
        for checkout in flag_values("beside"):
            fit("cucker-smale", Path(folder, "their warm-up"), "--direct", checkout=checkout)
            show(checkout, "empty", fit("cucker-smale", Path(folder, "theirs"), "-p", "agents=50", checkout=checkout))
        for out, flags in (
            ("a", []),
            ("b", ["--direct", "--workers", "1"]),
            ("c", ["--direct", "--workers", "2"]),
            ("c", ["--direct"]),
        ):
            store = "warm" if Path(folder, out).exists() else "empty"
            runs.append(run := fit("cucker-smale", Path(folder, out), "-p", "agents=50", *flags))
            show(" ".join(flags) or "none", store, run)
        controllers = [load_controller(Path(folder, out)) for out in "abc"]
    start = 0.4 * np.arange(100) / 100
    assert all(np.array_equal(each(start), controllers[0](start)) for each in controllers)
    final = np.abs(ttgc.simulate(controllers[0].problem, controllers[0], start, 30).states[-1]).max()
    print(f"\nRank {max(runs[0]['ranks'])}, largest state at T = 30: {final:.0e}. It {sentence(runs[0])}")
    whole, alone = (runs[1][key] / runs[2][key] for key in ("wall", "seconds"))
    print(f"Two workers against one: {whole:.2f}× for the command, {alone:.2f}× for the fit.")
    print(f"Warm against cold: {runs[2]['wall'] / runs[3]['wall']:.1f}×.")
