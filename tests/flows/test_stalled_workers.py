"""Workers that Dask has paused for memory, and results that are lost with their worker."""

import os
import threading
from functools import partial

import faulty
import numpy as np
import pytest
from distributed import LocalCluster
from distributed.core import Status
from support import wait_for

from ttgc.runtime.threads import in_background
from ttgc_flows import ServiceError
from ttgc_flows.errors import Cancelled
from ttgc_flows.solving import offloading, roster
from ttgc_flows.solving.cluster import Cluster, ClusterSettings

POINTS = np.column_stack([np.arange(40.0), np.ones(40)])
KINDS = {
    "solves": lambda cluster, check: cluster.sampler(faulty.bowl, check)(POINTS[:1])[0][0] == 1,
    "training": lambda cluster, check: offloading.Delegated(cluster, check).do(os.getpid) == os.getpid(),
}


@pytest.fixture
def local():
    """Its workers are threads of this process. With no memory limit, Dask leaves their status to the test."""
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, memory_limit=0, **loopback) as cluster:
        yield cluster


def pause(local):
    local.loop.add_callback(setattr, local.workers[0], "status", Status.paused)
    wait_for(lambda: not local.scheduler.running)


@pytest.mark.parametrize("kind", KINDS)
def test_workers_that_stay_paused_end_the_wait(local, monkeypatch, kind):
    monkeypatch.setattr("ttgc_flows.solving.cluster.WORKER_WAIT", 0.5)
    pause(local)
    with Cluster(ClusterSettings(scheduler=local.scheduler_address)) as cluster:
        working = in_background(partial(KINDS[kind], cluster, lambda: None))
        with pytest.raises(ServiceError, match=r"paused all its workers for 0\.5 s, for lack of memory"):
            working.result(60)


@pytest.mark.parametrize("kind", KINDS)
def test_a_task_that_a_paused_worker_holds_goes_to_another(local, monkeypatch, kind):
    monkeypatch.setattr(roster, "_PASSING_PAUSE", 0)
    local.loop.add_callback(setattr, local.workers[0].state, "running", False)  # its news is still under way
    with Cluster(ClusterSettings(scheduler=local.scheduler_address)) as cluster:
        working = in_background(partial(KINDS[kind], cluster, lambda: None))
        wait_for(lambda: local.workers[0].state.tasks)
        pause(local)
        local.scale(2)
        assert working.result(60)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_cancelled", [True, False])
def test_a_result_that_is_lost_with_its_worker_holds_nothing_up(local, kind, is_cancelled):
    """The only worker leaves as its result is fetched. It is the waiting fit that hears of it, or brings another."""
    scheduler, lost = local.scheduler, threading.Event()

    async def gather(keys):
        if not lost.is_set():
            await scheduler.remove_worker(local.workers[0].address, stimulus_id="time limit")
            lost.set()
        return await scheduler.gather(keys)

    def check():
        if lost.is_set() and is_cancelled:
            raise Cancelled
        if lost.is_set():
            local.scale(2)

    scheduler.handlers["gather"] = gather
    with Cluster(ClusterSettings(scheduler=local.scheduler_address)) as cluster:
        working = in_background(partial(KINDS[kind], cluster, check))
        assert lost.wait(60)
        assert isinstance(working.exception(40), Cancelled) if is_cancelled else working.result(40)
