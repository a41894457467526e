"""Open a large store at d = 100 in a new process, and look up 10,000 points from all over it."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
from kills import bowl
from measuring import header, row, timed

from ttgc_storage import CachedSampler

BATCH = 200  # about what a worker returns at a time


def batch(number):
    return np.random.default_rng(number).random((BATCH, 100))


def query(store, count):
    points = np.vstack([batch(number)[: 10_000 * BATCH // count].copy() for number in range(count // BATCH)])
    cache, opening = timed(lambda: CachedSampler(bowl, store, name="bowl"))
    (_, gradients), seconds = timed(lambda: cache(points))
    assert cache.solved == 0
    assert np.array_equal(gradients, 2 * points)
    status = Path("/proc/self/status")  # its peak, unlike getrusage's, does not include the parent's
    peak = (
        int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024
        if status.exists()
        else psutil.Process().memory_info().rss
    )
    row(count, f"{opening + seconds:.2f}", f"{1e6 * (opening + seconds) / count:.1f}", f"{peak / 1e9:.2f}")


if __name__ == "__main__" and sys.argv[1:]:
    query(sys.argv[1], int(sys.argv[2]))
elif __name__ == "__main__":
    header("samples", "seconds", "µs per stored sample", "peak memory, GB")
    with tempfile.TemporaryDirectory() as store:
        cache, written = CachedSampler(bowl, store, name="bowl"), 0
        for count in (100_000, 300_000, 1_000_000):
            for number in range(written // BATCH, count // BATCH):
                cache(batch(number))
            written = count
            subprocess.run([sys.executable, __file__, store, str(count)], check=True)
