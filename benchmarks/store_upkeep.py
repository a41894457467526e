"""What a store costs as it grows: the time of a write, the room for a compaction, and the memory of a fit from it."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from kills import bowl
from measuring import header, row

import ttgc
from ttgc.evaluation.path_source import PathRequest, Purpose
from ttgc.evaluation.starts import Starts, Use
from ttgc.samplers.paths.records import Paths
from ttgc_storage import CachedSampler
from ttgc_storage.cache import of_paths
from ttgc_storage.folders import LocalFolder
from ttgc_storage.maintenance import compact
from ttgc_storage.store import Store

PROBLEM = Path(__file__).parents[1] / "examples" / "quadrotor.toml"
RANDOM = np.random.default_rng(0)
SOLVED = []  # the costs and tables that are copied


def size(folder):
    return sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())


def writing(folder):
    """The two stores take turns."""
    caches, times = [CachedSampler(bowl, folder / name, name="bowl") for name in "ab"], [[], []]
    for cache, segments in zip(caches, (50, 2500)):
        for _ in range(segments):
            cache(RANDOM.random((8, 6)))
    for _ in range(50):
        for cache, own in zip(caches, times):
            began = time.perf_counter()
            cache(RANDOM.random((8, 6)))
            own.append(time.perf_counter() - began)
    few, many = np.median(times, axis=1)
    row("A write at 2,500 segments, over one at 50", f"{1e3 * many:.1f} ms", f"{1e3 * few:.1f} ms", f"{many / few:.2f}")


def compacting(folder):
    cache = CachedSampler(bowl, folder, name="bowl")
    for _ in range(40):
        cache(RANDOM.random((1000, 100)))
    before, sizes, commit = size(folder), [], LocalFolder.commit
    LocalFolder.commit = lambda *given: (commit(*given), sizes.append(size(folder)))
    compact(Store(folder))
    LocalFolder.commit = commit
    room = max(sizes) - before
    row(
        "Room for a compaction, over the store",
        f"{room / 1e6:.1f} MB",
        f"{before / 1e6:.0f} MB",
        f"{room / before:.2f}",
    )


class Copies(PathRequest):
    """Stands in for many solves: the paths from 100 starts, over and over."""

    def solve(self, points):
        return Paths(self.sampler.layout, points, *(part[RANDOM.integers(100, size=len(points))] for part in SOLVED))


def peak_of_fit(store, out):
    """Until its second round has ended, which trains on every path. Copies could never meet the gap."""
    command = [sys.executable, "-m", "ttgc_flows", "fit", PROBLEM, "--from-store", "--store", store, "--out", out]
    with subprocess.Popen([*command, "--direct", "--workers=0"], stderr=subprocess.PIPE, text=True) as fit:
        try:
            next(line for line in fit.stderr if line.startswith("round 2"))
            # Its own peak, unlike getrusage's, does not include this process's.
            return 1024 * int(Path(f"/proc/{fit.pid}/status").read_text().partition("VmHWM:")[2].split()[0])
        finally:
            fit.kill()


def reusing(folder):
    problem = ttgc.load_problem(PROBLEM)
    request, starts = Copies(ttgc.PathSampler(problem), Purpose.FIT), Starts(problem)(Use.FITTED, 10_500, 0, 0)
    paths = request.sampler.paths(starts[:100])
    SOLVED[:] = paths.costs, paths.table
    cache, sizes, peaks = of_paths(CachedSampler(request, folder / "store"), request), [], []
    for count in (300, 300, len(starts)):  # the first fit may compile
        cache.solve(starts[:count])
        sizes.append(size(folder / "store"))
        peaks.append(peak_of_fit(folder / "store", folder / f"run-{len(sizes)}"))
    memory, stored = peaks[2] - peaks[1], sizes[2] - sizes[1]
    cells = f"{memory / 1e6:.0f} MB, of {peaks[2] / 1e6:.0f}", f"{stored / 1e6:.0f} MB", f"{memory / stored:.2f}"
    row("Further memory of a fit from the store, over the further paths", *cells)


if __name__ == "__main__":
    header("what", "measured", "baseline", "ratio")
    for measure in (writing, compacting, reusing):
        if f"--{measure.__name__}" in sys.argv or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                measure(Path(scratch))
