"""How busy a sweep of N closed-loop fits keeps N slots, 256 by default, when solves and training are sleeps.

All else is real: Prefect (unless `--direct` follows N), Dask, the stores, the checkpoints and the closed-loop runs, on
a plant with one state. Each fit has a store of its own, so that it solves all its paths. Only the sleeps count as busy.
A round screens 100 starts and not 3,000, since the runs of all slots share this machine's cores with the driver.
"""

import logging
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import dask.config
import numpy as np
from distributed import Client, LocalCluster
from measuring import header, row, timed

import ttgc
from ttgc.synthesis.loop import screening, trainer
from ttgc_flows.cli import collect_garbage_rarely
from ttgc_flows.fitting.services import open_services
from ttgc_flows.orchestration.opening import starting_runner
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_flows.sweeps.sweep import Sweep, Work, prepare_fit
from ttgc_storage.store import Store

PATH_SECONDS = 0.2
TRAINING_SECONDS = 60.0  # of a round
PLANT = "import ttgc\nproblem = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-1, 1), bounds=5)"
WORKERS = 2
KNOWN_PATHS = 4000
SCREENED = 100


def put_to_sleep(source):
    """On a worker. A solve returns the nearest of the paths that are solved here."""
    slept = ttgc.slept = []
    grid = np.linspace(-1, 1, KNOWN_PATHS)[:, None]
    known = ttgc.PathSampler(ttgc.load_problem(source)).paths(grid)

    def sleep(seconds):
        time.sleep(seconds)
        slept.append(seconds)

    def solve(sampler, starts, guide=None, hints=None, wide=False):
        sleep(PATH_SECONDS * len(starts))
        nearest = np.rint((np.clip(starts[:, 0], -1, 1) + 1) / 2 * (KNOWN_PATHS - 1)).astype(int)
        return replace(known.take(nearest), starts=starts)

    ttgc.PathSampler.paths = solve
    trainer.Trainer.trained = lambda own, *_: sleep(TRAINING_SECONDS) or own
    trainer.Trainer.with_value = lambda own, *_: own


def warm_up(source):
    ttgc.synthesize(ttgc.load_problem(source), max_paths=16, verdict_starts=2)


def with_own_store(case):
    work = prepare_fit(case)

    def run(folder, services):
        return work.run(folder, replace(services, stores=[Store(folder / "samples.zarr", create=True)]))

    return Work(work.identity, run)


if __name__ == "__main__":
    slots = int(sys.argv[1]) if sys.argv[1:] else 256
    screening._SCREENED = SCREENED
    collect_garbage_rarely()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR, "memory_limit": 0}
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),  # it would sample every thread
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=WORKERS, threads_per_worker=slots // WORKERS, **local) as cluster,
        Client(cluster) as client,
    ):
        Path(folder, "plant.py").write_text(PLANT)
        source = f"{folder}/plant.py:problem"
        client.run(warm_up, source)
        client.run(put_to_sleep, source)
        settings = {"seed": list(range(slots)), "max_paths": 600, "verdict_starts": 50, "shrink": False}
        grid = {"problem": source, "fit": settings}
        sweep = Sweep.plan(cases_of(grid, Path()), Path(folder), with_own_store)
        where = {"scheduler": cluster.scheduler_address}
        os.environ |= {"PREFECT_HOME": f"{folder}/prefect", "PREFECT_API_URL": "", "PREFECT_LOGGING_LEVEL": "WARNING"}
        with (
            starting_runner("--direct" in sys.argv) as runner,
            open_services(Path(folder), None, (), where, runner, quiet=True) as services,
        ):
            before = time.process_time()
            seconds = timed(lambda: sweep.run("slots", services, None))[1]
            driver = time.process_time() - before
        slept = sum(client.run(lambda: sum(ttgc.slept)).values())
    assert not sweep.failures, sweep.failures
    header("cases and slots", "busy", "seconds", "the driver's processor time")
    row(slots, f"{slept / slots / seconds:.0%}", round(seconds), round(driver))
