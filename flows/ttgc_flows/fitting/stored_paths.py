"""What the stores hold for a fit that is to reuse them."""

import numpy as np

from ttgc.evaluation.path_source import PathRequest, Purpose, sampler_for
from ttgc.evaluation.starts import Starts, Use
from ttgc.model.problem import Problem
from ttgc.samplers.paths.records import POINTS, Paths
from ttgc.synthesis.loop.stock import Stock, StoredPaths
from ttgc.work.sampling import Sampler
from ttgc_flows.fitting.progress import Progress
from ttgc_flows.fitting.services import Services


def stock_of(services: Services, problem: Problem, sampler: Sampler, progress: Progress, *, only: bool) -> Stock:
    """`sampler` is that of single points. The paths of verdicts are not in it."""
    request = PathRequest(sampler_for(problem, Starts(problem)(Use.FITTED, 1, 0)), Purpose.FIT)
    cache = services.cached_paths(request)

    def read() -> StoredPaths:
        layout = request.sampler.layout
        keys, costs = [np.empty((0, request.sampler.start_size + 1))], [np.empty(0)]
        table = bytearray()  # which grows in place, so that the paths are in memory once
        for rows in cache.scan():
            keys.append(rows.points)
            costs.append(cache.rows.decode(rows).costs)
            table += rows.gradients.tobytes()
            progress.advance(0.0, 0)
        starts, guides = np.hsplit(np.concatenate(keys), [-1])  # a row's key ends with that of its guide
        paths = Paths(layout, starts, np.concatenate(costs), np.frombuffer(table).reshape(-1, POINTS, layout.width))
        return StoredPaths(paths, guides[:, 0] != 0)

    return Stock(cache.count(), services.cached(sampler).count(), only, read)
