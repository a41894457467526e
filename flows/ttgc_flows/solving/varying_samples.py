"""V and its gradient at states that each have their own last controls and values of the varying parameters."""

from collections.abc import Mapping, Sequence

import numpy as np

from ttgc.errors import InputError, SampleError
from ttgc.evaluation.path_source import PathRequest, PathSource, Purpose
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.work.sampling import describe_point
from ttgc_flows.solving.cluster import Cluster
from ttgc_storage.cache import CachedSampler, of_paths


def starts_of(problem: Problem, states: Array, columns: Mapping[str, Array]) -> Array:
    """A parameter without a column has its default, and a last control the equilibrium input."""
    d, family = problem.dimension, problem.family
    p = np.tile(problem.defaults, (len(states), 1))
    for k, name in enumerate(problem.varying):
        if family and name in columns:
            p[:, k] = _within(columns[name], name, family.lower[k], family.upper[k], "[varying]")
    starts, rest = problem.starts_at(states, p), problem.rest_at(p)
    for j, name in enumerate(problem.controls):
        if name in columns:
            starts[:, d + j] = _within(columns[name], f"last_{name}", rest.low[:, j], rest.high[:, j], "[bounds]")
    return starts


def _within(column: Array, name: str, low: Array, high: Array, table: str) -> Array:
    for value, least, most in np.column_stack(np.broadcast_arrays(column, low, high))[(column < low) | (column > high)]:
        raise InputError(
            f"{name} = {value:g} is outside its range, [{least:g}, {most:g}]. Correct it, or widen {table}."
        )
    return column


def path_cache(problem: Problem, cluster: Cluster, store: str, read_from: Sequence[str]) -> CachedSampler:
    """A store keys paths by their parameters too, unlike samples. They are kept as a verdict's, apart from a fit's."""
    request = PathRequest(PathSampler(problem), Purpose.VERDICT)
    return of_paths(CachedSampler(cluster.sampler(request), store, read_from=read_from), request)


def values_and_gradients(problem: Problem, starts: Array, cache: CachedSampler) -> tuple[Array, Array]:
    paths = PathSource(problem, Purpose.VERDICT, lambda _: cache)(starts)
    d = problem.dimension
    if not paths.inside.all():
        start = starts[np.argmin(paths.inside)]
        where = describe_point(np.r_[start[:d], start[problem.order :]], problem.states + problem.varying)
        raise SampleError(f"No optimal path to rest was found at {where}. The other paths were kept in the store.")
    return paths.costs, paths.gradients[:, 0, :d]
