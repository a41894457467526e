"""Kill writers and a compaction at random, and check that no acknowledged sample is lost."""

import itertools
import multiprocessing
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ttgc_storage import CachedSampler
from ttgc_storage.maintenance import compact, verify
from ttgc_storage.store import Store


def bowl(points):
    return (points**2).sum(axis=1), 2 * points


def batch(*seed):
    return np.random.default_rng(seed).normal(size=(20, 5))


def write(store, seed, writer, ready):
    cache = CachedSampler(bowl, store, name="bowl")
    acknowledged = os.open(store.with_suffix(".log"), os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    for number in itertools.count():
        cache(batch(seed, writer, number))
        os.write(acknowledged, f"{seed} {writer} {number}\n".encode())
        ready.release() if number == 0 else None


def keep_compacting(store, ready):
    ready.release()
    while True:
        compact(Store(store, create=True))


def kill_round(store, seed):
    """Two writers and a compaction, all killed. Returns the number of samples acknowledged so far."""
    context, rng = multiprocessing.get_context("spawn"), np.random.default_rng(seed)
    ready = context.Semaphore(0)
    processes = [context.Process(target=write, args=(store, seed, writer, ready), daemon=True) for writer in range(2)]
    processes.append(context.Process(target=keep_compacting, args=(store, ready), daemon=True))
    for process in processes:
        process.start()
    assert all(ready.acquire(timeout=120) for _ in processes)
    for index in rng.permutation(3):
        time.sleep(rng.uniform(0, 0.3))
        assert processes[index].is_alive()
        processes[index].kill()
        processes[index].join()
    points = np.vstack([batch(*map(int, line.split())) for line in store.with_suffix(".log").read_text().splitlines()])
    cache = CachedSampler(bowl, store, name="bowl")
    assert np.array_equal(cache(points)[1], 2 * points)
    assert cache.solved == 0, f"{cache.solved} acknowledged samples were lost"
    assert not verify(Store(store))[1]
    return len(points)


def main(rounds=50):
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(rounds):
            count = kill_round(Path(folder, "store"), seed)
    print(f"{rounds} rounds, {3 * rounds} kills: all {count:,} acknowledged samples are there.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
