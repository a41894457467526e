"""A sampler that sleeps 100 ms per point at d = 100, store included, on many worker slots."""

import logging
import tempfile
import time

import numpy as np
from distributed import Client, LocalCluster
from measuring import header, row, timed

import ttgc
from ttgc_flows import DaskSampler
from ttgc_storage import CachedSampler


def sleeping(points):
    """A chain of neighbours and a mean field, which has about the rank of Cucker-Smale."""
    time.sleep(0.1 * len(points))
    links, mean = points[:, 1:] * points[:, :-1], points.sum(axis=1, keepdims=True) / 8
    gradients = np.cos(3 * mean) * 3 / 8 + np.zeros(points.shape)
    gradients[:, 1:] += np.exp(links) * points[:, :-1]
    gradients[:, :-1] += np.exp(links) * points[:, 1:]
    return np.exp(links).sum(axis=1) + np.sin(3 * mean[:, 0]), gradients


if __name__ == "__main__":
    header("slots", "efficiency, a batch of 10,000", "efficiency, a whole fit", "the fit, s")
    for slots in (64, 128, 256, 512):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
        with (
            LocalCluster(n_workers=4, threads_per_worker=slots // 4, **local) as cluster,
            Client(cluster) as client,
            tempfile.TemporaryDirectory() as store,
        ):
            DaskSampler(sleeping, client)(np.random.default_rng(0).random((slots, 100)))  # workers import ttgc
            sampler = CachedSampler(DaskSampler(sleeping, client), store, name="sleeping")
            _, batch = timed(lambda sampler=sampler: sampler(np.random.default_rng(1).random((10_000, 100))))
            fit, seconds = timed(lambda sampler=sampler: ttgc.approximate(sampler, -np.ones(100), np.ones(100)))
        row(slots, f"{1000 / slots / batch:.0%}", f"{0.1 * fit.samples / slots / seconds:.0%}", f"{seconds:.0f}")
