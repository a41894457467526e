"""A fit from samples that exist already, with no sampler."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from ttgc.arrays import Array, Indices, uniform
from ttgc.errors import InputError
from ttgc.fit.refinement import additive_start, capacity, regress
from ttgc.fit.regression import outer_rows
from ttgc.fit.search import Converged, Fit, Search
from ttgc.fit.sketch import VALUE_WEIGHT
from ttgc.fit.survey import MOST_NODES
from ttgc.fit.target import held_out_points
from ttgc.sampling import Samples, row_keys
from ttgc.tt.basis import legendre
from ttgc.tt.cores import rank_for, svd

_SUPPORT = 0.05  # the least singular value of a design matrix of orthonormal functions that still determines a fit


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
    groups = _fibre_groups(samples.points)
    # Points that share no coordinate with another were drawn at random. They speak for the whole box, so they go first.
    _, which, counts = np.unique(samples.points[:, 0], return_inverse=True, return_counts=True)
    scattered = counts[which] == 1
    ranking = (uniform(scattered.shape, options.seed, 14) - scattered).argsort()

    def sweeps(cores: Sequence[Array], growth: int) -> tuple[list[Array], float]:
        rows = ranking[: capacity(cores)]
        return regress(search, cores, samples.take(rows), np.where(scattered[rows], 1.0, 0.1), weight, growth, 0.03)

    with suppress(Converged):
        if all(groups) and target.dimension > 1:
            for share in (0.3, 1.0, 0.1, 3.0):
                search.attempt("fibres", partial(_from_fibres, search, samples, groups, share * options.tol), weight)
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
    return search.result("store_exhausted")


def _fibre_groups(points: Array) -> list[list[Indices]]:
    """For each variable, the large sets of samples that agree in all later variables and vary in this one."""
    groups, labels = [], np.zeros(len(points), dtype=np.int64)
    for k in reversed(range(points.shape[1])):
        ordered = labels.argsort(kind="stable")
        ends = np.r_[0, np.flatnonzero(np.diff(labels[ordered])) + 1, len(points)]
        sets = [ordered[ends[i] : ends[i + 1]] for i in np.flatnonzero(np.diff(ends) > 1)]
        sets = [rows for rows in sets if np.ptp(points[rows, k]) > 1e-3]
        groups.append(sorted(sets, key=len, reverse=True)[:64])
        own = np.unique(points[:, k], return_inverse=True)[1]
        labels = np.unique(labels * len(points) + own, return_inverse=True)[1]
    return groups[::-1]


def _from_fibres(search: Search, samples: Samples, groups: Sequence[Sequence[Indices]], error: float) -> list[Array]:
    """The sketch's pass, with each group of stored samples in the place of an anchor."""
    target, cores = search.target, []
    d, given, left = target.dimension, search.options.node_counts(target.dimension), np.ones((len(samples.values), 1))
    for k, sets in enumerate(groups):
        t = samples.points[:, k]
        size = given[k] if given else _supported_size(left[sets[0]], t[sets[0]])
        basis = legendre(t, size)[0]
        blocks, supports = [], []
        for rows in sets[:1] + [rows for rows in sets[1:] if len(rows) >= left.shape[1] * size]:
            design = outer_rows(left[rows], basis[rows])
            spectrum, vectors = np.linalg.eigh(design.T @ design)
            table = design.T @ np.column_stack([samples.values[rows], samples.gradients[rows, k + 1 :]])
            blocks.append(vectors @ (vectors.T @ table / np.maximum(spectrum, 1e-12 * spectrum[-1])[:, None]))
            supports.append(spectrum[0])
        sound = [block for block, least in zip(blocks, supports) if least >= min(0.03 * max(supports), max(supports))]
        if k == d - 1:
            cores.append(sound[0].reshape(-1, size, 1))
            break
        weights = np.r_[VALUE_WEIGHT * target.weights[: k + 1].max(), target.weights[k + 1 :]]
        u, s, _ = svd(np.hstack([block * weights for block in sound]) / np.sqrt(len(sound)))
        rank = rank_for(s, error / np.sqrt(d), search.options.max_rank)
        left = outer_rows(left, basis) @ u[:, :rank]
        rank = _supported_rank(left[groups[k + 1][0]], samples.points[groups[k + 1][0], k + 1])
        cores.append(u[:, :rank].reshape(-1, size, rank))
        left = left[:, :rank]
    return cores


def _supported_rank(left: Array, t: Array) -> int:
    """How many leading columns the samples of the next group determine at most of their nodes."""
    nodes, counts = np.unique(t, return_counts=True)
    ranks = []
    for node in nodes[counts >= min(np.sort(counts)[-2:].min(), left.shape[1]) / 2]:
        pivots = np.abs(np.diag(np.linalg.qr(left[t == node], mode="r")))
        ranks.append(np.argmax(np.r_[pivots, 0] < _SUPPORT))
    return max(1, int(np.sort(ranks)[-min(3, len(ranks))]))


def _supported_size(left: Array, t: Array) -> int:
    """The most polynomials in t whose products with `left` these samples determine."""
    most = int(np.clip((np.unique(t, return_counts=True)[1] >= left.shape[1]).sum(), 2, MOST_NODES))
    design = outer_rows(legendre(t, most)[0], left)
    gram, rank = design.T @ design, left.shape[1]
    sizes = range(most, 2, -1)
    return next((n for n in sizes if np.linalg.eigvalsh(gram[: n * rank, : n * rank])[0] > _SUPPORT**2), 2)
