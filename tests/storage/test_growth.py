"""What a large store asks of the disk and of memory."""

import errno
import itertools
import time
import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from faulty import bowl
from filelock import FileLock
from support import cli, example

import ttgc
from ttgc.evaluation.path_source import PathRequest, Purpose
from ttgc.evaluation.starts import Starts, Use
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.stock import share_out
from ttgc_flows.fitting.services import Services
from ttgc_flows.fitting.stored_paths import stock_of
from ttgc_flows.orchestration.runner import Runner
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage import CachedSampler
from ttgc_storage.folders import LocalFolder
from ttgc_storage.store import Store


def size(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


@pytest.mark.parametrize(("room", "status"), [(9e6, 0), (4e6, 1)])
def test_compaction_needs_the_room_of_one_segment_and_leaves_the_disk_no_fuller(room, status, monkeypatch):
    points, cache = np.random.default_rng(0).random((16, 1000, 100)), CachedSampler(bowl, "store", name="bowl")
    for part in points:
        cache(part)
    before, write = size("store"), LocalFolder.commit

    def commit(folder, name, files):
        if size("store") + sum(map(len, files.values())) > before + room:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(folder, name, files)

    monkeypatch.setattr(LocalFolder, "commit", commit)
    assert cli("store", "compact", "store").status == status
    assert size("store") <= before
    assert CachedSampler(bowl, "store", name="bowl").count() == 16_000
    assert status or len(list(Path("store").glob("*/segments/*-*"))) <= 4


def test_compaction_drops_the_claims_that_nobody_holds():
    CachedSampler(bowl, "store", name="bowl")(np.eye(2))
    Path("store/.claim-stale").touch()
    with FileLock("store/.claim-held"):
        assert cli("store", "compact", "store").status == 0
        assert [file.name for file in Path("store").glob(".claim-*")] == [".claim-held"]


def test_quick_solves_do_not_each_list_a_long_folder(monkeypatch):
    """The clock is a model: a listing takes 20 ms, as that of some thousand segments does, and all else nothing."""
    listings, nodes = [], LocalFolder.nodes
    monkeypatch.setattr(LocalFolder, "nodes", lambda *given: listings.append(1) or nodes(*given))
    monkeypatch.setattr(time, "monotonic", lambda: 0.02 * len(listings))
    cache = CachedSampler(bowl, "store", name="bowl")
    for point in itertools.product(range(10), repeat=2):
        cache(np.array([point], float))
    assert (cache.solved, 0 < len(listings) < 10) == (100, True)


def test_stored_paths_are_in_memory_about_once():
    problem = example("quadrotor")
    starts, request = Starts(problem), PathRequest(ttgc.PathSampler(problem), Purpose.FIT)
    services = Services([Store("store", create=True)], Cluster(ClusterSettings(workers=0)), Runner())
    cache = services.cached_paths(request)
    for points in np.split(starts(Use.FITTED, 2000, 0, 0), 20):
        paths = Paths.none(request.sampler.layout, points)
        cache._keep(cache.rows.encode(Paths(paths.layout, paths.starts, np.ones(100), np.ones_like(paths.table))))
    stock = stock_of(services, problem, request.sampler, SimpleNamespace(advance=max), only=True)
    tracemalloc.start()
    try:
        shares = share_out(stock.read(), starts, starts(Use.HELD_OUT, 300, 0), starts(Use.VERDICT, 9, 0), only=False)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(shares.typical) + len(shares.others) == 2000
    assert peak < 1.6 * size("store")
