"""The work that does not spread over workers: its share at d = 100, and its growth with d."""

import tempfile
import time
import tracemalloc

import numpy as np
from measuring import header, row, timed

import ttgc
from ttgc_storage import CachedSampler


class Clocked:
    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def __call__(self, points):
        began = time.perf_counter()
        result = self.function(points)
        self.seconds += time.perf_counter() - began
        return result


def chain(points):
    links = np.exp(points[:, 1:] * points[:, :-1] / 4)
    gradients = np.zeros(points.shape)
    gradients[:, 1:] += links * points[:, :-1] / 4
    gradients[:, :-1] += links * points[:, 1:] / 4
    return links.sum(axis=1) - links.shape[1], gradients


def central(function, fit):
    """The result, the seconds of the solves, and all other seconds."""
    with tempfile.TemporaryDirectory() as store:
        clocked = Clocked(function)
        result, seconds = timed(lambda: fit(CachedSampler(clocked, store, name="clocked")))
    return result, clocked.seconds, seconds - clocked.seconds


if __name__ == "__main__":
    central(chain, lambda sampler: ttgc.approximate(sampler, [-1, -1], [1, 1]))
    problem = ttgc.problems.cucker_smale(50)
    (sdre := ttgc.SDRESampler(problem))(problem.upper)
    ttgc.synthesize(ttgc.problems.lorenz(), tol=1e-3, verdict_starts=0)
    _, solving, rest = central(sdre, lambda sampler: ttgc.synthesize(problem, sampler=sampler, verdict_starts=0))
    print(f"Cucker-Smale, d = 100: solves {solving:.1f} s, other work {rest:.1f} s, or {rest / solving:.1%} of that.")
    header("d", "samples", "gradient data, MB", "central time, s", "s per GB", "peak memory, MB", "memory / data")
    for d in (100, 300, 1000):

        def fit(sampler, d=d):
            return ttgc.approximate(sampler, -np.ones(d), np.ones(d), tol=1e-2)

        result, _, seconds = central(chain, fit)
        tracemalloc.start()
        central(chain, fit)
        data, peak = 8e-6 * d * result.samples, tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        row(
            d,
            result.samples,
            round(data),
            f"{seconds:.1f}",
            f"{1e3 * seconds / data:.0f}",
            round(peak),
            f"{peak / data:.1f}",
        )
