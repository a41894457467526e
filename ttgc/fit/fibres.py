"""Find the fibres that earlier fits left among stored samples, and repeat the sketch's pass on them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ttgc.fit.regression import outer_rows
from ttgc.fit.search import Search
from ttgc.fit.sketch import SHORT_TRAIN, VALUE_WEIGHT
from ttgc.fit.survey import MOST_NODES
from ttgc.runtime.arrays import Array, Indices
from ttgc.tt.basis import gauss, legendre
from ttgc.tt.cores import rank_for, reverse, svd
from ttgc.work.sampling import Samples, coordinate_hashes

_MOST_BUNDLES = 200
_LEAST_SUPPORT = 0.03  # of the best bundle's
_FIRST_CORES, _SMALL_GRID = 3, 9  # so few fibres at the start of a train are all that its grid has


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


class Stored(NamedTuple):
    """Samples and their bundles, as a pass from one end of the train sees them."""

    samples: Samples
    bundles: list[list[Bundle]]

    @staticmethod
    def of(samples: Samples) -> "Stored":
        return Stored(samples, find_bundles(samples.points))

    def reversed(self) -> "Stored":
        points, values, gradients = self.samples
        return Stored.of(Samples(points[:, ::-1], values, gradients[:, ::-1]))


def other_end(stored: Stored) -> Stored | None:
    """The view from the right end, if the right half's fibres were sketched from there."""
    if (d := len(stored.bundles)) <= SHORT_TRAIN:
        return None
    back = stored.reversed()
    return (
        back
        if all(back.bundles) and len(back.bundles[d // 4][0].rows) > len(stored.bundles[d - 1 - d // 4][0].rows)
        else None
    )


def from_bundles(search: Search, front: Stored, back: Stored | None, error: float, spare: float) -> list[Array]:
    """Each bundle takes the place of an anchor. The next bundle's fibres outnumber a rank `spare` times."""
    approximand, d = search.approximand, search.approximand.dimension
    given = search.options.node_counts(d)
    sizes = given or [min(each[0].nodes, MOST_NODES) for each in front.bundles]
    last, limits = d // 2 if back else d - 1, (error / np.sqrt(d), spare, search.options.max_rank)
    cores, left = _half(front, approximand.weights, sizes[:last], *limits)
    if back is None:
        return [*cores, _blocks(front, left, last, sizes[last])[0].reshape(-1, sizes[last], 1)]
    sizes_behind = (given or [min(each[0].nodes, MOST_NODES) for each in back.bundles[::-1]])[:last:-1]
    behind, right = _half(back, approximand.weights[::-1], sizes_behind, *limits)
    grid = [
        rows
        for rows, _ in front.bundles[last]
        if len(rows) >= min(left.shape[1] * sizes[last], len(front.bundles[last][0].rows))
    ]
    basis = legendre(front.samples.points[:, last], sizes[last])[0]
    columns = np.array(
        [_solve(outer_rows(left[rows], basis[rows]), front.samples.take(rows), d - 1)[0][:, 0] for rows in grid]
    )
    middle = np.linalg.lstsq(right[[rows[0] for rows in grid]], columns)[0].T
    return [*cores, middle.reshape(left.shape[1], sizes[last], -1), *reverse(behind)]


def _half(
    stored: Stored, weights: Array, sizes: Sequence[int], error: float, spare: float, max_rank: int
) -> tuple[list[Array], Array]:
    """The first cores, and their product at every sample."""
    cores, left = [], np.ones((len(stored.samples.values), 1))
    for k, size in enumerate(sizes):
        blocks, own = _blocks(stored, left, k, size), np.r_[VALUE_WEIGHT * weights[: k + 1].max(), weights[k + 1 :]]
        u, s, _ = svd(np.hstack([block * own for block in blocks]) / np.sqrt(len(blocks)))
        fibres = stored.bundles[k + 1][0].fibres
        has_none_to_spare = k < _FIRST_CORES and fibres <= _SMALL_GRID
        rank = rank_for(s, error, min(max_rank, fibres if has_none_to_spare else max(1, int(fibres / spare))))
        cores.append(u[:, :rank].reshape(-1, size, rank))
        left = outer_rows(left, legendre(stored.samples.points[:, k], size)[0]) @ u[:, :rank]
    return cores, left


def _blocks(stored: Stored, left: Array, k: int, size: int) -> list[Array]:
    """The coefficients from each bundle of variable k that determines them well."""
    basis, candidates = legendre(stored.samples.points[:, k], size)[0], stored.bundles[k]
    fits = [
        _solve(outer_rows(left[rows], basis[rows]), stored.samples.take(rows), k)
        for rows, _ in candidates
        if len(rows) >= min(left.shape[1] * size, len(candidates[0].rows))
    ]
    return [block for block, support in fits if support >= _LEAST_SUPPORT * max(each[1] for each in fits)]


def _solve(design: Array, samples: Samples, k: int) -> tuple[Array, float]:
    """Coefficients of the value and of each later derivative, and how firmly the samples determine them."""
    spectrum, vectors = np.linalg.eigh(design.T @ design)
    table = design.T @ np.column_stack([samples.values, samples.gradients[:, k + 1 :]])
    return vectors @ (vectors.T @ table / np.maximum(spectrum, 1e-12 * spectrum[-1])[:, None]), max(spectrum[0], 0.0)
