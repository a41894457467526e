import logging
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import faulty
import numpy as np
import pytest
from distributed import Client, LocalCluster
from measuring import inside
from support import HERE, cli, example

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.path_source import PathRequest, Purpose
from ttgc.simulation import runs
from ttgc.synthesis.loop import trainer
from ttgc_flows import DaskSampler, ServiceError
from ttgc_flows.solving import offloading, worker
from ttgc_flows.solving.batcher import Batcher
from ttgc_flows.solving.calls import packed_call
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_flows.solving.executor import DaskExecutor
from ttgc_flows.solving.worker import do_work
from ttgc_storage import CachedSampler
from ttgc_storage.controllers import load_run

POINTS = np.column_stack([np.arange(40.0), np.ones(40)])
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


def two_workers():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    yield from two_workers()


@pytest.fixture
def own_client():
    """The shared cluster may be short of a worker that another test has killed."""
    yield from two_workers()


def test_fits_that_send_together_share_a_batch_and_each_gets_its_own_replies(client, monkeypatch):
    batches = []
    submit = client.map
    monkeypatch.setattr(client, "map", lambda *given, **keys: batches.append(len(given[1])) or submit(*given, **keys))
    executor = DaskExecutor(lambda: client)
    executor.fits = 1000
    together = threading.Barrier(12)

    def send(count):
        calls = [packed_call(do_work, pickle.dumps(partial(pow, count, power))) for power in range(count)]
        together.wait()
        return [pickle.loads(reply[1]) for reply in executor.map("work", calls, lambda: None, 1)]

    with ThreadPoolExecutor(12) as fits:
        results = list(fits.map(send, range(1, 13)))
    assert results == [[count**power for power in range(count)] for count in range(1, 13)]
    assert sum(batches) == 78
    assert len(batches) < 12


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


def test_a_sweep_trains_and_judges_on_workers_to_the_controllers_of_one_process(client, monkeypatch):
    Path("mine.py").write_text(
        "import ttgc\nproblem = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-1, 1), bounds=5)"
    )
    Path("grid.toml").write_text('problem = "mine.py:problem"\n[fit]\nseed = [0, 1]\nverdict_starts = 10')
    assert cli("fit", "mine.py:problem", "--out", "here", "--set", "verdict_starts=10", *HERE).status == 0
    monkeypatch.setattr(trainer, "descend", None)
    monkeypatch.setattr(runs, "by_parameters", None)
    ran = cli("sweep", "grid.toml", "--out", "out", "--scheduler", client.scheduler.address, "--direct")
    assert ran.status == 0, ran.out
    here, summary = load_run("here")
    assert np.array_equal(load_run(f"out/runs/{summary['identity']}")[0](POINTS[:, :1] / 40), here(POINTS[:, :1] / 40))


def test_work_whose_worker_dies_is_done_again_unless_it_keeps_killing(client, tmp_path, monkeypatch):
    with Cluster(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        delegated = offloading.Delegated(cluster, lambda: None)
        marker = tmp_path / "killed"
        assert (
            delegated.do(partial(exec, f"import os\nif not os.path.exists(f := '{marker}'): os.mkdir(f); os._exit(1)"))
            is None
        )
        assert marker.exists()
        with pytest.raises(ServiceError, match=r"failed on its worker .ZeroDivisionError"):
            delegated.do(partial(divmod, 1, 0))
        monkeypatch.setattr(offloading, "_ATTEMPTS", 1)
        with pytest.raises(ServiceError, match="keeps killing its worker"):
            delegated.do(partial(os._exit, 1))


def test_a_batch_that_fails_does_so_for_all_in_it_and_for_no_later_one():
    batcher = Batcher()
    with ThreadPoolExecutor(6) as fits:
        outcomes = [fits.submit(batcher.map, lambda items: 1 / 0, [number], 0.1) for number in range(6)]
    assert all(isinstance(outcome.exception(), ZeroDivisionError) for outcome in outcomes)
    assert batcher.map(sorted, [2, 1], 0) == [1, 2]


def test_a_worker_warms_up_once_for_a_problem_and_holds_up_no_other_meanwhile(monkeypatch):
    side_by_side = threading.Barrier(2, timeout=30)
    warmed = []
    monkeypatch.setattr(worker, "warm_up", lambda sampler: warmed.append(sampler.fingerprint) or side_by_side.wait())
    monkeypatch.setattr(worker, "_tune_process", lambda: None)
    requests = [
        PathRequest(ttgc.PathSampler(problem), Purpose.FIT, guide)
        for problem in (example("pendulum", g=1.25), example("pendulum", g=2.25))
        for guide in (None, ttgc.Controller(LoopLaw.lqr(problem)))
    ]
    with ThreadPoolExecutor(4) as slots:
        loaded = list(slots.map(worker._sampler, "abcd", map(pickle.dumps, requests)))
    assert [each.guide_key for each in loaded] == [each.guide_key for each in requests]
    assert sorted(warmed) == sorted({each.fingerprint for each in requests})


def test_a_dead_workers_chunk_is_solved_again(client, tmp_path):
    assert np.array_equal(DaskSampler(faulty.kills_once(tmp_path / "killed"), client)(POINTS)[1], 2 * POINTS)
    assert (tmp_path / "killed").exists()


def test_workers_join_and_leave_during_a_batch(own_client):
    client = own_client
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
