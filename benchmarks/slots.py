"""How busy many worker slots are, store included: with 100 ms per point at d = 100, and with a second per path."""

import logging
import sys
import tempfile
import threading
import time

import numpy as np
from distributed import Client, LocalCluster
from measuring import header, inside, row, timed
from published import plant

import ttgc
from ttgc.synthesis.options import SynthesisOptions
from ttgc.synthesis.synthesize import Synthesiser
from ttgc.work.sampling import Solver
from ttgc.work.streaming import Pace
from ttgc_flows import DaskSampler
from ttgc_flows.fitting.progress import Progress
from ttgc_flows.orchestration.runner import Runner
from ttgc_storage import CachedSampler
from ttgc_storage.cache import of_paths


def sleeping(points):
    """A chain of neighbours and a mean field, which has about the rank of Cucker-Smale."""
    time.sleep(0.1 * len(points))
    links, mean = points[:, 1:] * points[:, :-1], points.sum(axis=1, keepdims=True) / 8
    gradients = np.cos(3 * mean) * 3 / 8 + np.zeros(points.shape)
    gradients[:, 1:] += np.exp(links) * points[:, :-1]
    gradients[:, :-1] += np.exp(links) * points[:, 1:]
    return np.exp(links).sum(axis=1) + np.sin(3 * mean[:, 0]), gradients


class Slow(Solver):
    """Optimal paths that take a second each."""

    def __init__(self, sampler):
        self.sampler = sampler
        self.fingerprint = sampler.fingerprint
        self.settings = sampler.settings

    def solve(self, rows):
        end, result = time.monotonic() + len(rows), self.sampler.solve(rows)
        time.sleep(max(end - time.monotonic(), 0))
        return result


def closed_loop_fit(problem, client, store):
    """The number of paths, the verdict's included, and the seconds."""
    caches, pace, options = [], Pace(), SynthesisOptions.for_problem(problem, {"sampler": "paths"})

    def layers(sampler):
        remote = DaskSampler(Slow(sampler), client)
        remote.pace = pace
        caches.append(cache := of_paths(CachedSampler(remote, store), sampler))
        return cache

    progress = Progress(Runner(), threading.Event(), quiet=True, overlaps=lambda: True)
    seconds = timed(Synthesiser(problem, options, path_layers=layers, monitor=progress).run)[1]
    return sum(cache.solved for cache in caches), seconds


if __name__ == "__main__":
    header("slots", "a batch of 10,000 points", "a whole box fit", "its seconds", "a closed-loop fit", "its seconds")
    ttgc.synthesize(problem := plant("f8"), max_paths=16)  # loads the kernels
    for slots in map(int, sys.argv[1:] or (64, 128, 256)):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
        with (
            LocalCluster(n_workers=4, threads_per_worker=slots // 4, **local) as cluster,
            Client(cluster) as client,
            tempfile.TemporaryDirectory() as store,
        ):
            DaskSampler(ttgc.PathSampler(problem), client)(inside(problem, slots))  # workers import ttgc
            sampler = CachedSampler(DaskSampler(sleeping, client), store, name="sleeping")
            _, batch = timed(lambda sampler=sampler: sampler(np.random.default_rng(1).random((10_000, 100))))
            fit, seconds = timed(lambda sampler=sampler: ttgc.approximate(sampler, -np.ones(100), np.ones(100)))
            box = f"{1000 / slots / batch:.0%}", f"{0.1 * fit.samples / slots / seconds:.0%}", round(seconds)
            paths, seconds = closed_loop_fit(plant("van-der-pol"), client, store)
        row(slots, *box, f"{paths / slots / seconds:.0%}", round(seconds))
