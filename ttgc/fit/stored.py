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
from ttgc.tt.cores import round_cores
from ttgc.work.sampling import Samples, row_keys

FEWEST, _FEWEST_HELD_OUT, _MOST_HELD_OUT, _ONE_IN = 20, 32, 1000, 5  # samples
# Passes over the fibres: the share of the tolerance that truncation takes, and how far fibres must outnumber a rank.
_PASSES = (0.3, 1.2), (0.03, 1.2), (0.3, 1.0), (1.0, 1.2)
_FIRST_NODES = 4, 8  # the fewest and the most, where there are no fibres to tell
_SMOOTHING = 1e-3  # the weight of the slopes in a fit to values alone, over the square of its error
_MANY_MORE, _SPARE_RANK = (
    (0, 2, 8),
    0.3,
)  # nodes that a stalled fit tries, after it drops rank worth this share of its error
_MORE, _FEW_VARIABLES = 2, 12  # a round adds this much rank, or in so few variables as many nodes
_SWEEP_GAIN, _ROUND_GAIN = (
    0.03,
    0.95,
)  # sweeps go on while they gain this share, and rounds while they reach this factor


def choose_held_out(samples: Samples, lower: Array, upper: Array, seed: int) -> Samples:
    """The held-out points of an earlier fit on this box, which are uniform; failing that, a random fifth."""
    if len(samples.values) < FEWEST:
        raise InputError(
            f"the store holds {len(samples.values)} samples of this problem in its box; a fit needs {FEWEST}."
        )
    earlier = set(row_keys(held_out_points(lower, upper)))
    rows = np.flatnonzero([key in earlier for key in row_keys(samples.points)])
    if not _FEWEST_HELD_OUT <= len(rows) <= (1 - 1 / _ONE_IN) * len(samples.values):
        rows = uniform(samples.values.shape, seed, 10).argsort()[: min(len(samples.values) // _ONE_IN, _MOST_HELD_OUT)]
    return samples.take(rows)


def fit_stored(search: Search) -> Fit:
    if not search.approximand.is_flat:
        regress_on_ledger(search)
    return search.result(StopReason.STORE_EXHAUSTED)


def regress_on_ledger(search: Search, *, from_fibres: bool = True) -> None:
    """Least-squares sweeps over everything in the ledger but the held-out points, with a train that grows."""
    approximand, options = search.approximand, search.options
    samples = approximand.paid_for(len(approximand.ledger))
    weight = options.gradient_weight if isinstance(options.gradient_weight, float) else approximand.natural_weight
    given = options.node_counts(approximand.dimension)
    front = Stored.of(samples)
    has_fibres = from_fibres and all(front.bundles) and approximand.dimension > 1 and approximand.has_gradients
    # Points that share no coordinate with another were drawn at random. They speak for the whole box, so they go first.
    _, which, counts = np.unique(samples.points[:, 0], return_inverse=True, return_counts=True)
    scattered = counts[which] == 1
    ranking = (uniform(scattered.shape, options.seed, 14) - scattered).argsort()
    # On a grid, no held-out point would show how a polynomial of higher degree swings between the levels.
    levels = np.array([len(np.unique(column)) for column in samples.points.T])
    most_nodes = given or np.clip(levels * (1 + approximand.has_gradients), 2, MOST_NODES).tolist()

    def sweeps(cores: Sequence[Array], growth: int) -> tuple[list[Array], float]:
        rows = ranking[: capacity(cores)]
        shares = np.where(scattered[rows], 1.0, FIBRE_SHARE)
        # Without gradients, the zeros in their place keep the train smooth. They count for less as the error falls.
        smoothing = 1.0 if approximand.has_gradients else _SMOOTHING * min(search.score.error, 1) ** 2
        return regress(search, cores, samples.take(rows), shares, smoothing * weight, growth, _SWEEP_GAIN)

    def next_round(cores: list[Array], error: float) -> tuple[list[Array], float]:
        """More rank, or more nodes. Scattered points get two more tries: far more nodes, and less rank."""
        trials = [sweeps(cores, _MORE)]
        if not given and approximand.dimension <= _FEW_VARIABLES:
            trials.append(sweeps(_finer(cores, _MORE, most_nodes), 1))
        if not (has_fibres or min(each for _, each in trials) < _ROUND_GAIN * error):
            leaner = round_cores(cores, min(error, 1) * _SPARE_RANK)
            trials += [sweeps(_finer(leaner, more, most_nodes), 0) for more in ([0] if given else _MANY_MORE)]
        return min(trials, key=lambda trial: trial[1])

    with suppress(Converged):
        if has_fibres:
            back = other_end(front)
            for share, spare in _PASSES:
                one_pass = partial(from_bundles, search, front, back, share * options.tol, spare)
                search.attempt("fibres", one_pass, weight)
            cores, error = sweeps(search.cores, 0)
        else:
            size = int(np.clip(len(samples.values) ** (1 / approximand.dimension) / 2, *_FIRST_NODES))
            start = additive_start(samples, given or [min(size, n) for n in most_nodes], approximand.has_gradients)
            cores, error = sweeps(start, 0) if options.max_rank > 1 else sweeps([c[:1, :, :1] for c in start], 0)
        for _ in range(options.max_sweeps):
            cores, latest = next_round(cores, error)
            if not latest < _ROUND_GAIN * error:
                break
            error = latest


def _finer(cores: Sequence[Array], more: int, most_nodes: Sequence[int]) -> list[Array]:
    return [
        np.pad(core, ((0, 0), (0, np.clip(most - core.shape[1], 0, more)), (0, 0)))
        for core, most in zip(cores, most_nodes)
    ]
