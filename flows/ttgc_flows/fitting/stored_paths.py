"""What the stores hold for a fit that is to reuse them."""

import numpy as np

from ttgc.evaluation.path_source import PathRequest, Purpose
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.synthesis.loop.stock import Stock, StoredPaths
from ttgc.work.sampling import Sampler
from ttgc_flows.fitting.progress import Progress
from ttgc_flows.fitting.services import Services


def stock_of(services: Services, problem: Problem, sampler: Sampler, progress: Progress, *, only: bool) -> Stock:
    """`sampler` is that of single points. The paths of verdicts are not in it."""
    request = PathRequest(PathSampler(problem), Purpose.FIT)
    cache = services.cached_paths(request)

    def read() -> StoredPaths:
        layout = request.sampler.layout
        none = Paths.none(layout, np.empty((0, layout.states + len(problem.varying))))
        unguided = [none]
        guided = [none]
        for rows in cache.scan():
            has_guide = rows.points[:, -1] != 0  # a row's key ends with that of its guide
            unguided.append(cache.rows.decode(rows.take(~has_guide)))
            guided.append(cache.rows.decode(rows.take(has_guide)))
            progress.advance(0.0, 0)
        return StoredPaths(Paths.join(unguided), Paths.join(guided))

    return Stock(cache.count(), services.cached(sampler).count(), only, read)
