"""The optima that a verdict compares with: the ordinary search's, checked by a far wider one."""

from dataclasses import dataclass

import numpy as np

from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import inside_costs
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.work.progress import Monitor

_WIDE_WORK = 20_000  # in a large plant, the wide search gets this many starts divided by the states squared
_FEWEST_WIDE = 3
_WIDE_STARTS = 200  # a plant that could have so many gets all its starts searched
_OTHER_KIND = 2e-3  # a path that is cheaper by this share differs by more than the solver's error


@dataclass(frozen=True)
class Optima:
    """The wide search was given the first `searched` starts, and found a better path from `improved` of them."""

    paths: Paths
    searched: int = 0
    improved: int = 0


def _searched(source: PathSource, starts: Array) -> Array:
    most = max(_WIDE_WORK // source.problem.dimension**2, _FEWEST_WIDE)
    return starts if most >= _WIDE_STARTS else starts[:most]


def prefetch_optima(source: PathSource, monitor: Monitor, starts: Array) -> None:
    source.prefetch(monitor, starts)
    source.prefetch(monitor, _searched(source, starts), wide=True)


def find_optima(source: PathSource, starts: Array) -> Optima:
    ordinary = source(starts)
    wide = source(_searched(source, starts), wide=True)
    paths, rows = ordinary.improved(np.arange(len(wide)), wide)
    before = inside_costs(ordinary)[rows]
    is_other_kind = paths.inside[rows] & (paths.costs[rows] < (1 - _OTHER_KIND) * before)
    return Optima(paths, len(wide), int(is_other_kind.sum()))
