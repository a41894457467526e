"""Work that is not done twice, and workers that do not wait."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import faulty
import numpy as np
import pytest
from distributed import Client, LocalCluster
from measuring import inside, relative
from support import HERE, cli, example, ridge, wait_for

import ttgc
from ttgc.evaluation.path_source import PathRequest, PathSource, Purpose
from ttgc.samplers.paths.collocation import search
from ttgc.samplers.paths.tracking import TrackingSampler
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop import trainer
from ttgc.synthesis.loop.visits import ROUGH
from ttgc.synthesis.options import SynthesisOptions
from ttgc_flows import DaskSampler
from ttgc_flows.fitting import precompiling
from ttgc_flows.fitting.services import Services
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.solving import offloading
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_flows.solving.local_first import Threaded
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_flows.sweeps.sweep import Sweep, Work
from ttgc_storage import CachedSampler
from ttgc_storage.store import Store

POINTS = np.column_stack([np.arange(120.0), np.ones(120)])
RUNNING = {"now": 0, "most": 0, "lock": threading.Lock()}


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=4, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def counted(points):
    for change in (1, -1):
        with RUNNING["lock"]:
            RUNNING["now"] += change
            RUNNING["most"] = max(RUNNING["most"], RUNNING["now"])
        time.sleep(0.004 * len(points) * (change > 0))
    return faulty.bowl(points)


def test_a_worker_takes_several_chunks_in_a_task_but_no_more_solves_than_it_has_slots(client):
    sampler = DaskSampler(counted, client)
    sampler(POINTS)
    before = client.cluster.scheduler.n_tasks
    assert np.array_equal(sampler(POINTS)[1], 2 * POINTS)
    assert client.cluster.scheduler.n_tasks - before == 2
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(sampler, [POINTS] * 3))
    assert 4 <= RUNNING["most"] <= 8


def test_a_point_that_fails_in_such_a_task_is_named(client):
    sampler = DaskSampler(faulty.raises, client)
    sampler(POINTS[8:])
    with pytest.raises(ttgc.SampleError, match=r"at x1=7,.*ZeroDivisionError"):
        sampler(POINTS)


def test_a_sketch_from_both_ends_is_the_same_on_workers_and_takes_no_more_samples(client):
    box, points = (-np.ones(40), np.ones(40)), np.random.default_rng(0).uniform(-1, 1, (50, 40))
    here, remote = (
        ttgc.approximate(each, *box)
        for each in (ridge, CachedSampler(DaskSampler(ridge, client), "store", name="ridge"))
    )
    assert np.array_equal(here.function(points), remote.function(points))
    assert relative(here.function.gradient(points), ridge(points)[1]) < 2e-3
    assert here.samples <= 1.1 * ttgc.approximate(ridge, *box, method="auto").samples
    assert ttgc.approximate(DaskSampler(ridge, client), *box, max_samples=1500).samples <= 1500


def test_the_store_alone_serves_after_a_default_fit_of_sdre():
    flock = ["fit", "cucker-smale", "-p", "agents=17", "--out", "run", "--set", "verdict_starts=4", "--json", *HERE]
    assert cli(*flock).json["sampler"] == "sdre"
    stored = cli(*flock, "--from-store", "--seed", 1, "--tol", 3e-3).json
    assert (stored["converged"], stored["solved"], stored["history"][-1]["phase"]) == (True, 0, "fibres 1")
    reused = cli(*flock, "--reuse", "--seed", 2).json
    assert (reused["sampler"], reused["settings"]["method"], reused["converged"]) == ("sdre", "auto", True)


def test_solves_begin_in_this_process_and_move_to_workers_once_those_pay(client, monkeypatch):
    monkeypatch.setattr(Cluster, "_start", lambda _: client.cluster)
    monkeypatch.setattr("ttgc_flows.solving.cluster.usable_cores", lambda: 2)
    with Cluster(ClusterSettings()) as cluster:
        sampler = cluster.sampler(faulty.slow)
        sampler(POINTS[:3])
        assert not cluster.solves_elsewhere
        monkeypatch.setattr("ttgc_flows.solving.cluster._WORTH_WORKERS", 0)
        sampler = cluster.sampler(counted)
        before = client.cluster.scheduler.n_tasks
        wait_for(lambda: np.array_equal(sampler(POINTS)[1], 2 * POINTS) and client.cluster.scheduler.n_tasks > before)


def test_threads_find_the_same_paths_as_one_thread():
    problem = example("pendulum")
    request, starts = PathRequest(ttgc.PathSampler(problem), Purpose.FIT), inside(problem, 20)
    assert np.array_equal(Threaded(request).solve(starts).table, request.solve(starts).table)


def test_workers_solve_paths_under_signals_and_the_store_keeps_them(client):
    problem = ttgc.Problem(
        lambda x, u, p: u - p["r"] * x, states=1, controls=1, domain=(-1, 1), sample_time=0.1, delay=0.3,
        parameters={"r": 0}, varying={"r": (0, 1)},
    )  # fmt: skip
    samplers = [TrackingSampler(problem, 4, waits) for waits in (False, True)]
    points = np.array([[0.7, 0, 0, 1, 1], [0.7, 0, 0, 0, 1]])
    with Cluster(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        services = Services([Store("store", create=True)], cluster, Runner())
        for sampler, solves in zip(2 * samplers, (2, 2, 0, 0)):
            cache = services.cached_paths(PathRequest(sampler, Purpose.FIT))
            assert cache.solve(points).table == pytest.approx(sampler.paths(points).table, rel=1e-5, abs=1e-7)
            assert cache.solved == solves


def test_long_runs_are_spread_over_a_cluster_with_many_slots(client, monkeypatch):
    monkeypatch.setattr(offloading, "usable_cores", lambda: 2)
    monkeypatch.setattr(offloading, "_LEAST_SECONDS", 1e-9)
    monkeypatch.setattr(offloading, "_PART_SECONDS", 1e-9)
    problem = example("pendulum")
    run = partial(run_from, problem, None, stepping=ROUGH)
    before = client.cluster.scheduler.n_tasks
    with Cluster(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        spread = offloading.Spread(cluster, lambda: None)
        here, there = (spread.runs(run, inside(problem, 20), 10.0).costs for _ in range(2))
    assert client.cluster.scheduler.n_tasks - before == 8
    assert np.array_equal(here, there)


def test_a_sweep_runs_enough_fits_side_by_side_to_fill_its_cluster(client):
    together = threading.Barrier(12, timeout=60)

    def prepare(case):
        return Work(case.label, lambda *_: {"error": 0.0, "samples": together.wait()})

    sweep = Sweep.plan(cases_of({"problem": "any", "fit": {"seed": list(range(12))}}, Path()), Path("out"), prepare)
    with Cluster(ClusterSettings(scheduler=client.scheduler.address)) as cluster:
        sweep.run("many", Services([], cluster, Runner()), None)
    assert sweep.failures == []


def test_the_pieces_that_are_compiled_ahead_reach_the_runs_and_both_descents_without_a_path(monkeypatch):
    reached = []

    def noting(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: reached.append(name) or original(*given, **named))

    for place in ((precompiling, "run_from"), (trainer, "descend"), (search, "improve")):
        noting(*place)
    for piece in (precompiling.try_runs, precompiling.try_training):
        piece(example("pendulum"), SynthesisOptions())
    assert reached == ["run_from", "descend", "descend"]


def test_fits_that_ask_for_the_same_batches_at_once_solve_each_once():
    caches = [CachedSampler(faulty.slow, "store", name="slow") for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda cache: [cache(batch) for batch in np.split(POINTS[:30], 5)], caches))
    assert (sum(cache.solved for cache in caches), sum(cache.cached for cache in caches)) == (30, 60)
    assert not list(Path("store").glob(".claim*"))


def test_a_refit_takes_its_guesses_from_the_nearest_stored_paths(monkeypatch):
    searched, original = [], search._Search.ordinary
    monkeypatch.setattr(search._Search, "ordinary", lambda *given: searched.extend(given[1]) or original(*given))
    services = Services([Store("store", create=True)], Cluster(ClusterSettings(workers=0)), Runner())

    def solve(starts, g):
        searched.clear()
        return PathSource(example("swing-up", g=g), Purpose.FIT, services.cached_paths)(starts).costs, len(searched)

    starts = inside(example("swing-up"), 40)
    assert solve(starts, 10)[1] >= 40
    assert solve(starts, 5)[1] >= 40
    moved = np.vstack([starts[:20], starts[20:] + 0.01])
    costs, searches = solve(moved, 10.1)
    assert searches <= 8
    assert np.quantile(costs / ttgc.PathSampler(example("swing-up", g=10.1))(moved)[0], 0.9) < 1.002
    assert solve(moved, 10.1) == (pytest.approx(costs, rel=0), 0)
