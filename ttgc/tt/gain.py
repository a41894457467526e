"""A tensor train of matrices: a linear map whose gain depends on its input."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.tt.compiled import padded
from ttgc.tt.lanes import fused, load, repeat, spread, store, zero
from ttgc.tt.splines import Four, spline_table, subdivision

SMALL_RANK, USUAL_RANK = 4, 8  # kernels have a copy of their loops over a core for each, which the compiler unrolls


@dataclass(frozen=True, eq=False)
class GainTrain:
    """f(z) = z' (base + inward (G_1(y_1) ... G_k(y_k) - I) outward), in the coordinates y = [z | p]' directions.

    G_j(y) is the sum over i of cores[j, i] times spline i, and G_j(0) = I. So f(0) = 0, the Jacobian there is `base`,
    and far out, where the splines level off, f grows linearly. The further inputs p change the gain, and f stays 0 at
    z = 0. Inputs are rows [z | p].
    """

    base: Array  # (d, m)
    directions: Array  # (d + q, k)
    inward: Array  # (d, r)
    cores: Array  # (k, n, r, r)
    outward: Array  # (r, m)

    def __post_init__(self) -> None:
        (d, m), (k, n, r, _) = self.base.shape, self.cores.shape
        shapes = self.directions.shape[1:], self.inward.shape, self.cores.shape, self.outward.shape
        if shapes != ((k,), (d, r), (k, n, r, r), (r, m)) or n < 4 or len(self.directions) < d:
            raise ValueError("the shapes of the train's parts do not match")

    @staticmethod
    def linear(base: Array, further: int = 0) -> GainTrain:
        d, m = base.shape
        return GainTrain(base, np.zeros((d + further, 1)), np.zeros((d, 1)), np.ones((1, 4, 1, 1)), np.zeros((1, m)))

    @property
    def rank(self) -> int:
        return len(self.outward)

    @property
    def splines(self) -> int:
        return len(self.cores[0])

    def __call__(self, z: Array) -> Array:
        """(N, d + q) -> (N, m)."""
        rows = self.rows(z)
        return np.asarray(z[:, : len(self.base)] @ self.base + (rows[-1] - rows[0]) @ self.outward)

    def rows(self, z: Array) -> list[Array]:
        """The running product (N, r) before each core and after the last."""
        return self._rows(z, spline_table((z @ self.directions).T, self.splines)[0])

    def _rows(self, z: Array, table: Array) -> list[Array]:
        rows = [z[:, : len(self.base)] @ self.inward]
        for core, values in zip(self.cores, table):
            rows.append(np.einsum("pi,ipb->pb", values, rows[-1] @ core))
        return rows

    def pull_back(self, z: Array, weights: Array) -> Array:
        """The gradient (N, d) in z of the sum of the outputs times the fixed `weights` (N, m)."""
        last = column = weights @ self.outward.T
        gradient, tables = weights @ self.base.T, spline_table((z @ self.directions).T, self.splines)
        for core, direction, row, values, slopes in list(
            zip(self.cores, self.directions[: len(self.base)].T, self._rows(z, tables[0]), *tables)
        )[::-1]:
            parts = column @ core.transpose(0, 2, 1)
            gradient += np.outer(np.einsum("pi,ipa,pa->p", slopes, parts, row), direction)
            column = np.einsum("pi,ipa->pa", values, parts)
        return np.asarray(gradient + (column - last) @ self.inward.T)

    def between(self, before: Array, after: Array) -> GainTrain:
        """The train of (z, p) -> f(z' before, p) after."""
        directions = np.vstack([before @ self.directions[: len(self.base)], self.directions[len(self.base) :]])
        return GainTrain(before @ self.base @ after, directions, before @ self.inward, self.cores, self.outward @ after)

    def finer(self) -> GainTrain:
        """The same function, with twice as many intervals in each spline."""
        return replace(self, cores=np.einsum("ij,kjab->kiab", subdivision(self.splines), self.cores))

    def wider(self, inward: Array, outward: Array) -> GainTrain:
        """The same function, with the rank raised by the columns `inward` and the rows `outward`."""
        rank = self.rank + len(outward)
        cores = np.tile(np.eye(rank), (*self.cores.shape[:2], 1, 1))
        cores[:, :, : self.rank, : self.rank] = self.cores
        return replace(
            self, inward=np.hstack([self.inward, inward]), cores=cores, outward=np.vstack([self.outward, outward])
        )

    def longer(self, directions: Array) -> GainTrain:
        """The same function, with a further core for each column of `directions`."""
        more = np.tile(np.eye(self.rank), (directions.shape[1], self.splines, 1, 1))
        return replace(
            self, directions=np.hstack([self.directions, directions]), cores=np.concatenate([self.cores, more])
        )

    def in_lanes(self) -> GainTrain:
        """The same function, with a rank that kernels can take four at a time."""
        more = padded(self.rank) - self.rank
        return self.wider(np.zeros((len(self.base), more)), np.zeros((more, self.base.shape[1])))


@kernel(inner=True, inline=True)
def times_splines(row: Array, cores: Array, at: int, rank: int) -> tuple[Array, Array, Array, Array]:
    """The row times four columns, from the place `at` on, of four successive matrices of a core."""
    s0 = s1 = s2 = s3 = zero()
    size = rank * rank
    for a in range(rank):
        factor, here = repeat(row, a), at + a * rank
        s0 = fused(factor, load(cores, here), s0)
        s1 = fused(factor, load(cores, here + size), s1)
        s2 = fused(factor, load(cores, here + 2 * size), s2)
        s3 = fused(factor, load(cores, here + 3 * size), s3)
    return s0, s1, s2, s3


@kernel(inner=True, inline=True)
def store_mix(out: Array, at: int, weights: Four, parts: tuple[Array, Array, Array, Array]) -> None:
    total = fused(spread(weights[1]), parts[1], fused(spread(weights[0]), parts[0], zero()))
    store(out, at, fused(spread(weights[3]), parts[3], fused(spread(weights[2]), parts[2], total)))
