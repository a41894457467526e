import logging
import os

import dask
import faulty
import numpy as np
import pytest
from distributed import Client, LocalCluster
from measuring import inside
from support import cli

import ttgc
from ttgc_flows import DaskSampler, ServiceError
from ttgc_storage import CachedSampler

POINTS = np.column_stack([np.arange(40.0), np.ones(40)])
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_workers_give_the_same_controller_as_this_process(client):
    problem = ttgc.problems.cart_pole()
    remote, local = (
        ttgc.synthesize(problem, sampler=DaskSampler(ttgc.SDRESampler(problem), client)),
        ttgc.synthesize(problem),
    )
    points = inside(problem, 20)
    assert np.array_equal(remote.controller(points), local.controller(points))


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (faulty.not_a_number, "NaN"),
        (faulty.raises, "ZeroDivisionError"),
        (faulty.hangs, "within 0.5 s"),
        (faulty.kills, "killing"),
    ],
)
def test_a_point_that_fails_is_named_and_others_are_kept(client, sampler, message):
    with pytest.raises(ttgc.SampleError, match=message) as caught:
        CachedSampler(DaskSampler(sampler, client, timeout=0.5), "store", name="bowl")(POINTS)
    assert "at x1=7," in str(caught.value)
    assert cli("store", "verify", "store", "--json").json["samples"] > 0


def test_a_dead_workers_chunk_is_solved_again(client, tmp_path):
    assert np.array_equal(DaskSampler(faulty.kills_once(tmp_path / "killed"), client)(POINTS)[1], 2 * POINTS)
    assert (tmp_path / "killed").exists()


def test_workers_join_and_leave_during_a_batch(client):
    client.wait_for_workers(2, timeout=60)
    first = set(client.run(os.getpid).values())
    leaving, solvers, count = list(client.nthreads()), set(), 0
    for number, part in enumerate(DaskSampler(faulty.slow, client).stream(np.arange(400.0).reshape(-1, 2))):
        solvers, count = solvers | set(part.values), count + len(part.values)
        if number == 2:
            client.cluster.scale(4)
            client.wait_for_workers(4, timeout=60)
            client.retire_workers(leaving, close_workers=True)
    assert count == 200
    assert solvers & first
    assert solvers - first


def test_an_adaptive_cluster_is_given_work_before_it_has_a_worker():
    with LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as cluster:
        cluster.adapt(minimum=0, maximum=1, interval="50ms")
        with Client(cluster, set_as_default=False) as client:
            assert np.array_equal(DaskSampler(faulty.bowl, client, wait=30)(POINTS)[1], 2 * POINTS)


def test_another_version_is_refused(client, monkeypatch):
    monkeypatch.setattr(ttgc, "__version__", "0.0.0")
    with pytest.raises(ServiceError, match=r"A worker runs ttgc \d.* and this process 0\.0\.0"):
        DaskSampler(faulty.bowl, client)(POINTS)
