"""Batch systems, through scripts that stand in for SLURM's commands."""

import os
import signal
import socket
from contextlib import suppress
from pathlib import Path

import dask
import faulty
import numpy as np
import pytest
from distributed import Client, Security
from support import PENDULUM, cli

from ttgc_flows.solving import jobs
from ttgc_flows.solving.cluster import Cluster, ClusterSettings, cluster_from_configuration

JOB = {
    "cores": 1,
    "memory": "2GB",
    "nanny": False,
    "scheduler-options": {"host": "127.0.0.1"},
    "worker-extra-args": ["--host", "127.0.0.1"],
}
POINTS = np.column_stack([np.arange(40.0), np.ones(40)])


@pytest.fixture
def queue(tmp_path, monkeypatch):
    def install(**scripts):
        for name, script in ({"scancel": "true", "squeue": "echo PENDING"} | scripts).items():
            Path(name).write_text(f"#!/bin/sh\n{script}\n")
            Path(name).chmod(0o755)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(Path(faulty.__file__).parent), prepend=os.pathsep)
    for name in ("_ASK_SECONDS", "_ABSENT_SECONDS"):
        monkeypatch.setattr(jobs, name, 0)
    monkeypatch.setattr("ttgc_flows.solving.cluster._WATCH_SECONDS", 0)
    with dask.config.set({"ttgc.cluster": JOB}):
        yield install


def fit():
    return cli("fit", PENDULUM, "--out", "run", "--sampler", "sdre", "--cluster", "slurm", "--workers", 2, "--direct")


def test_a_rejected_job_is_reported_in_the_queues_words(queue):
    queue(sbatch="echo 'sbatch: error: invalid partition specified: long' >&2; exit 1")
    ran = fit()
    assert ran.status == 1
    assert "rejected 2 of 2 jobs: sbatch: error: invalid partition specified: long." in ran.err
    assert not list(Path().glob(".dask-jobqueue*"))


def test_some_jobs_are_rejected_and_the_rest_never_bring_a_worker(queue):
    queue(
        sbatch="mkdir taken 2>/dev/null && echo 41 || { echo 'job limit' >&2; exit 1; }",
        squeue="mkdir asked 2>/dev/null && echo PENDING || { echo 'Invalid job id specified' >&2; exit 1; }",
    )
    ran = fit()
    assert ran.status == 1
    assert "rejected 1 of 2 jobs: job limit. Going on with 1." in ran.err
    assert "Error: Job 41 ended before any of its workers joined" in ran.err


def test_a_job_that_reaches_its_time_limit_is_replaced(queue):
    queue(sbatch='cp "$1" job.$$; setsid sh job.$$ >>log 2>&1 </dev/null & echo $! | tee -a submitted')
    solvers = set()
    try:
        with Cluster(ClusterSettings(cluster="slurm", workers=1)) as cluster:
            sampler = cluster.sampler(faulty.slow)
            solvers |= set(sampler(POINTS[:4])[0])
            os.killpg(int(Path("submitted").read_text()), signal.SIGKILL)
            solvers |= set(sampler(POINTS[:4])[0])
    finally:
        for job in Path("submitted").read_text().split():
            with suppress(ProcessLookupError):
                os.killpg(int(job), signal.SIGKILL)
    assert len(solvers) == len(Path("submitted").read_text().split()) == 2


def test_the_scheduler_admits_only_holders_of_its_certificate(queue):
    with cluster_from_configuration("slurm") as cluster:
        assert cluster.scheduler_address.startswith("tls://")
        assert "--dashboard-address 127.0.0.1:0" in cluster.job_script()
        sockets = cluster.scheduler.http_server._sockets.values()
        assert {(each.family, each.getsockname()[0]) for each in sockets} == {(socket.AF_INET, "127.0.0.1")}
        with Client(cluster, set_as_default=False) as client:
            assert client.nthreads() == {}
        with pytest.raises(OSError, match=r"Timed out|TLS"):
            Client(cluster.scheduler_address, security=Security.temporary(), timeout=0.5, set_as_default=False)


def test_tls_can_be_turned_off():
    with dask.config.set({"ttgc.cluster": JOB | {"security": False}}), cluster_from_configuration("slurm") as cluster:
        assert cluster.scheduler_address.startswith("tcp://")
