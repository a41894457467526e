"""A fit from samples that exist already, with no sampler."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ttgc.errors import InputError
from ttgc.fit.approximand import held_out_points
from ttgc.fit.fibres import Stored, from_bundles, other_end
from ttgc.fit.refinement import FIBRE_SHARE, additive_start, capacity, regress
from ttgc.fit.search import Converged, Fit, Search, StopReason
from ttgc.fit.survey import MOST_NODES
from ttgc.runtime.arrays import Array, uniform
from ttgc.work.sampling import Samples, row_keys

_FEWEST, _FEWEST_HELD_OUT, _MOST_HELD_OUT, _ONE_IN = 20, 32, 1000, 5  # samples
# Passes over the fibres: the share of the tolerance that truncation takes, and how far fibres must outnumber a rank.
_PASSES = (0.3, 1.2), (0.03, 1.2), (0.3, 1.0), (1.0, 1.2)
_FIRST_NODES = 4, 8  # the fewest and the most, where there are no fibres to tell
_MORE, _FEW_VARIABLES = 2, 12  # a round adds this much rank, or in so few variables as many nodes
_SWEEP_GAIN, _ROUND_GAIN = (
    0.03,
    0.95,
)  # sweeps go on while they gain this share, and rounds while they reach this factor


def choose_held_out(samples: Samples, lower: Array, upper: Array, seed: int) -> Samples:
    """The held-out points of an earlier fit on this box, which are uniform; failing that, a random fifth."""
    if len(samples.values) < _FEWEST:
        raise InputError(
            f"the store holds {len(samples.values)} samples of this problem in its box; a fit needs {_FEWEST}."
        )
    earlier = set(row_keys(held_out_points(lower, upper)))
    rows = np.flatnonzero([key in earlier for key in row_keys(samples.points)])
    if not _FEWEST_HELD_OUT <= len(rows) <= (1 - 1 / _ONE_IN) * len(samples.values):
        rows = uniform(samples.values.shape, seed, 10).argsort()[: min(len(samples.values) // _ONE_IN, _MOST_HELD_OUT)]
    return samples.take(rows)


def fit_stored(search: Search) -> Fit:
    """Least-squares sweeps over everything in the ledger but the held-out points."""
    approximand, options = search.approximand, search.options
    samples = approximand.paid_for(len(approximand.ledger))
    weight = options.gradient_weight if isinstance(options.gradient_weight, float) else approximand.natural_weight
    given = options.node_counts(approximand.dimension)
    front = Stored.of(samples)
    # Points that share no coordinate with another were drawn at random. They speak for the whole box, so they go first.
    _, which, counts = np.unique(samples.points[:, 0], return_inverse=True, return_counts=True)
    scattered = counts[which] == 1
    ranking = (uniform(scattered.shape, options.seed, 14) - scattered).argsort()

    def sweeps(cores: Sequence[Array], growth: int) -> tuple[list[Array], float]:
        rows = ranking[: capacity(cores)]
        return regress(
            search, cores, samples.take(rows), np.where(scattered[rows], 1.0, FIBRE_SHARE), weight, growth, _SWEEP_GAIN
        )

    with suppress(Converged):
        if all(front.bundles) and approximand.dimension > 1:
            back = other_end(front)
            for share, spare in _PASSES:
                one_pass = partial(from_bundles, search, front, back, share * options.tol, spare)
                search.attempt("fibres", one_pass, weight)
            cores, error = sweeps(search.cores, 0)
        else:
            size = int(np.clip(len(samples.values) ** (1 / approximand.dimension) / 2, *_FIRST_NODES))
            start = additive_start(samples, given or [size] * approximand.dimension)
            cores, error = sweeps(start, 0) if options.max_rank > 1 else sweeps([c[:1, :, :1] for c in start], 0)
        for _ in range(options.max_sweeps):
            finer = [
                np.pad(core, ((0, 0), (0, _MORE if core.shape[1] + _MORE <= MOST_NODES else 0), (0, 0)))
                for core in cores
            ]
            trials = [
                sweeps(cores, _MORE),
                *([] if given or approximand.dimension > _FEW_VARIABLES else [sweeps(finer, 1)]),
            ]
            cores, latest = min(trials, key=lambda trial: trial[1])
            if not latest < _ROUND_GAIN * error:
                break
            error = latest
    return search.result(StopReason.STORE_EXHAUSTED)
