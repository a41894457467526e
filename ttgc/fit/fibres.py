"""Find the fibres that earlier fits left among stored samples, and repeat the sketch's pass on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.fit.regression import outer_rows
from ttgc.fit.search import Search
from ttgc.fit.sketch import VALUE_WEIGHT
from ttgc.fit.survey import MOST_NODES
from ttgc.sampling import Samples, coordinate_hashes
from ttgc.tt.basis import gauss, legendre
from ttgc.tt.cores import rank_for, svd

_MOST_BUNDLES = 200


class Bundle(NamedTuple):
    """Fibres on the Gauss nodes of one variable that agree in all later variables."""

    rows: Indices
    nodes: int

    @property
    def fibres(self) -> int:
        return len(self.rows) // self.nodes


def find_bundles(points: Array) -> list[list[Bundle]]:
    """For each variable its bundles, the largest first."""
    hashes, found = coordinate_hashes(points), []
    total = later = hashes.sum(axis=1, dtype=np.uint64)
    for t, own in zip(points.T, hashes.T):
        later, fibre, bundles = later - own, np.unique(total - own, return_inverse=True)[1], []
        levels, level = np.unique(t, return_inverse=True)
        for size in range(2, min(MOST_NODES, int(np.bincount(fibre).max())) + 1):
            rows = np.flatnonzero((np.abs(levels[:, None] - gauss(size)[0]).min(axis=1) < 1e-9)[level])
            rows = rows[np.bincount(fibre[rows])[fibre[rows]] == size]
            rows = rows[later[rows].argsort(kind="stable")]
            groups = np.split(rows, np.flatnonzero(np.diff(later[rows])) + 1)
            bundles += [Bundle(group, size) for group in groups if len(group)]
        bundles.sort(key=lambda bundle: (bundle.fibres > 1, len(bundle.rows)), reverse=True)
        found.append(bundles[:_MOST_BUNDLES])
    return found


def from_bundles(
    search: Search, samples: Samples, bundles: Sequence[Sequence[Bundle]], error: float, spare: float
) -> list[Array]:
    """Each bundle takes the place of an anchor. The next bundle's fibres outnumber a rank `spare` times."""
    target, cores = search.target, []
    d, given, left = target.dimension, search.options.node_counts(target.dimension), np.ones((len(samples.values), 1))
    for k, candidates in enumerate(bundles):
        size = given[k] if given else min(candidates[0].nodes, MOST_NODES)
        basis = legendre(samples.points[:, k], size)[0]
        fits = [
            _solve(outer_rows(left[rows], basis[rows]), samples.take(rows), k)
            for rows, _ in candidates
            if len(rows) >= min(left.shape[1] * size, len(candidates[0].rows))
        ]
        blocks = [block for block, support in fits if support >= 0.03 * max(each[1] for each in fits)]
        if k == d - 1:
            cores.append(blocks[0].reshape(-1, size, 1))
            break
        weights = np.r_[VALUE_WEIGHT * target.weights[: k + 1].max(), target.weights[k + 1 :]]
        u, s, _ = svd(np.hstack([block * weights for block in blocks]) / np.sqrt(len(blocks)))
        fibres = bundles[k + 1][0].fibres
        most = fibres if k < 3 and fibres <= 9 else max(1, int(fibres / spare))  # a small grid has none to spare
        rank = rank_for(s, error / np.sqrt(d), min(search.options.max_rank, most))
        cores.append(u[:, :rank].reshape(-1, size, rank))
        left = outer_rows(left, basis) @ u[:, :rank]
    return cores


def _solve(design: Array, samples: Samples, k: int) -> tuple[Array, float]:
    """Coefficients of the value and of each later derivative, and how firmly the samples determine them."""
    spectrum, vectors = np.linalg.eigh(design.T @ design)
    table = design.T @ np.column_stack([samples.values, samples.gradients[:, k + 1 :]])
    return vectors @ (vectors.T @ table / np.maximum(spectrum, 1e-12 * spectrum[-1])[:, None]), max(spectrum[0], 0.0)
