"""The driver's share of the processor time in a sweep of closed-loop fits on two workers, its scheduler included."""

import tempfile
import time
from pathlib import Path

from measuring import header, row, timed
from published import EXAMPLES

from ttgc_flows.fitting.services import open_services
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_flows.sweeps.sweep import Sweep

GRID = {"problem": str(EXAMPLES / "pendulum.toml"), "parameters": {"g": [4, 7, 9.81, 13]}, "fit": {"seed": [0, 1]}}

if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory() as folder,
        open_services(Path(folder), None, (), {"workers": 2}, quiet=True) as services,
    ):
        sweep = Sweep.plan(cases_of(GRID, Path()), Path(folder))
        client = services.cluster.client()
        before = time.process_time(), sum(client.run(time.process_time).values())
        seconds = timed(lambda: sweep.run("share", services, None))[1]
        driver = time.process_time() - before[0]
        workers = sum(client.run(time.process_time).values()) - before[1]
    assert not sweep.failures, sweep.failures
    header("fits", "seconds", "the driver's processor time", "the workers'", "the driver's share")
    row(len(sweep.rows), round(seconds), f"{driver:.1f}", f"{workers:.1f}", f"{driver / (driver + workers):.0%}")
