"""What a closed-loop fit costs after kill -9, when it has finished, and with another seed on its store.

Arguments name plants.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from measuring import header, row
from published import EXAMPLES, fit

from ttgc_storage.controllers import load_run

HERE = "--direct", "--workers=0"


def killed_after_a_round(source, out):
    command = [sys.executable, "-m", "ttgc_flows", "fit", source, "--out", out, *HERE]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (out / "controller.zarr").exists():
            time.sleep(0.02)
        process.kill()


if __name__ == "__main__":
    header(
        "plant", "paths", "seconds", "resumed after round 1: seconds", "the same controller", "finished: seconds",
        "another seed with --reuse: paths solved", "seconds", "its gap",
    )  # fmt: skip
    for name in sys.argv[1:] or ["pendulum", "cart-pole", "hicks", "quadrotor"]:
        with tempfile.TemporaryDirectory() as folder:
            source = EXAMPLES / f"{name}.toml"
            whole, stopped, other = (Path(folder, each) for each in ("whole", "stopped", "other"))
            first = fit(source, whole, *HERE)
            killed_after_a_round(source, stopped)
            resumed = fit(source, stopped, *HERE)
            finished = fit(source, whole, *HERE)
            reused = fit(source, other, "--read-from", whole, "--seed=1", "--reuse", *HERE)
            controllers = [load_run(run)[0] for run in (whole, stopped)]
            state = controllers[0].problem.upper / 2
            row(
                name, first["solved"], f"{first['wall']:.1f}", f"{resumed['wall']:.1f}",
                "yes" if (controllers[0](state) == controllers[1](state)).all() else "NO", f"{finished['wall']:.1f}",
                reused["solved"], f"{reused['wall']:.1f}", f"{reused['gap_p90']:.2%}",
            )  # fmt: skip
