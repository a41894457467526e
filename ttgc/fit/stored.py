"""A fit from samples that exist already, with no sampler."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ttgc.arrays import Array, uniform
from ttgc.errors import InputError
from ttgc.fit.fibres import find_bundles, from_bundles
from ttgc.fit.refinement import additive_start, capacity, regress
from ttgc.fit.search import Converged, Fit, Search, StopReason
from ttgc.fit.survey import MOST_NODES
from ttgc.fit.target import held_out_points
from ttgc.sampling import Samples, row_keys


def choose_held_out(samples: Samples, lower: Array, upper: Array, seed: int) -> Samples:
    """The held-out points of an earlier fit on this box, which are uniform; failing that, a random fifth."""
    if len(samples.values) < 20:
        raise InputError(f"the store holds {len(samples.values)} samples of this problem in its box; a fit needs 20.")
    earlier = set(row_keys(held_out_points(lower, upper)))
    rows = np.flatnonzero([key in earlier for key in row_keys(samples.points)])
    if not 32 <= len(rows) <= 0.8 * len(samples.values):
        rows = uniform(samples.values.shape, seed, 10).argsort()[: min(len(samples.values) // 5, 1000)]
    return samples.take(rows)


def fit_stored(search: Search) -> Fit:
    """Least-squares sweeps over everything in the ledger but the held-out points."""
    target, options = search.target, search.options
    samples = target.paid_for(len(target.ledger))
    weight = options.gradient_weight if isinstance(options.gradient_weight, float) else target.natural_weight
    given = options.node_counts(target.dimension)
    bundles = find_bundles(samples.points)
    # Points that share no coordinate with another were drawn at random. They speak for the whole box, so they go first.
    _, which, counts = np.unique(samples.points[:, 0], return_inverse=True, return_counts=True)
    scattered = counts[which] == 1
    ranking = (uniform(scattered.shape, options.seed, 14) - scattered).argsort()

    def sweeps(cores: Sequence[Array], growth: int) -> tuple[list[Array], float]:
        rows = ranking[: capacity(cores)]
        return regress(search, cores, samples.take(rows), np.where(scattered[rows], 1.0, 0.1), weight, growth, 0.03)

    with suppress(Converged):
        if all(bundles) and target.dimension > 1:
            for share, spare in ((0.3, 1.2), (0.03, 1.2), (0.3, 1.0), (1.0, 1.2)):
                one_pass = partial(from_bundles, search, samples, bundles, share * options.tol, spare)
                search.attempt("fibres", one_pass, weight)
            cores, error = sweeps(search.cores, 0)
        else:
            size = int(np.clip(len(samples.values) ** (1 / target.dimension) / 2, 4, 8))
            start = additive_start(samples, given or [size] * target.dimension)
            cores, error = sweeps(start, 0) if options.max_rank > 1 else sweeps([c[:1, :, :1] for c in start], 0)
        for _ in range(options.max_sweeps):
            finer = [np.pad(core, ((0, 0), (0, 2 * (core.shape[1] < MOST_NODES - 1)), (0, 0))) for core in cores]
            trials = [sweeps(cores, 2), *([] if given or target.dimension > 12 else [sweeps(finer, 1)])]
            cores, latest = min(trials, key=lambda trial: trial[1])
            if not latest < 0.95 * error:
                break
            error = latest
    return search.result(StopReason.STORE_EXHAUSTED)
