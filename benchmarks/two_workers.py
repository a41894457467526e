"""Two workers against one on running clusters, for the batches that a fit at d = 100 asks for, store included.

The ceiling is what the machine gives two workers that never wait for each other.
"""

import itertools
import tempfile
from concurrent.futures import ThreadPoolExecutor

from measuring import best_times, header, inside, row

import ttgc
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage import CachedSampler

if __name__ == "__main__":
    problem, seeds = ttgc.problems.cucker_smale(50), itertools.count()
    with (
        Cluster(ClusterSettings(workers=1)) as one,
        Cluster(ClusterSettings(workers=1)) as other,
        Cluster(ClusterSettings(workers=2)) as two,
        tempfile.TemporaryDirectory() as store,
        ThreadPoolExecutor(2) as pool,
    ):
        first, second, both = (
            CachedSampler(each.sampler(ttgc.SDRESampler(problem)), store) for each in (one, other, two)
        )

        def solve(sampler, batches=4):
            for _ in range(batches):
                sampler(inside(problem, 270, next(seeds)))

        alone, together, apart = best_times(
            lambda: solve(first),
            lambda: solve(both),
            lambda: list(pool.map(solve, [first, second], [2, 2])),
            seconds=25,
        )
    header("two workers against one", "the ceiling")
    row(f"{alone / together:.2f}×", f"{alone / apart:.2f}×")
