"""The functional tensor train."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ttgc.errors import InputError
from ttgc.runtime.arrays import Array, as_numbers, as_points, frozen
from ttgc.tt.basis import Basis, BasisKind, at_nodes
from ttgc.tt.cores import contract, ranks_of, round_cores


class TensorTrain:
    """f(x) = G_1(x_1) ... G_d(x_d), where G_k(x_k) is the sum over i of cores[k][:, i, :] times basis function i.

    A value with its whole gradient costs O(d n r^2).
    """

    def __init__(self, bases: Sequence[Basis], cores: Sequence[Array]) -> None:
        self.bases = tuple(bases)
        self.cores = tuple(frozen(as_numbers(core, "cores")) for core in cores)
        ranks = (1, *(core.shape[-1] for core in self.cores[:-1]), 1)
        if [core.shape for core in self.cores] != list(zip(ranks, self.nodes, ranks[1:])):
            raise InputError("the shapes of the cores do not match each other and the bases.")

    @property
    def ranks(self) -> tuple[int, ...]:
        """d + 1 numbers, the first and last being 1."""
        return ranks_of(self.cores)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(basis.size for basis in self.bases)

    def __call__(self, points: ArrayLike) -> Array:
        """(d,) -> (), or (N, d) -> (N,)."""
        return self.value_and_gradient(points)[0]

    def gradient(self, points: ArrayLike) -> Array:
        """(d,) -> (d,), or (N, d) -> (N, d)."""
        return self.value_and_gradient(points)[1]

    def value_and_gradient(self, points: ArrayLike) -> tuple[Array, Array]:
        given = as_points(points, len(self.cores))
        batch = np.atleast_2d(given)
        values, gradients = np.empty(len(batch)), np.empty(batch.shape)
        for start in range(0, len(batch), 1024):
            rows = slice(start, start + 1024)
            with np.errstate(all="ignore"):
                tables = [basis(x) for basis, x in zip(self.bases, batch[rows].T)]
                values[rows], gradients[rows] = contract(self.cores, tables)
        if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
            raise InputError("the tensor train overflows at these points, which are far outside its box.")
        return (values, gradients) if given.ndim == 2 else (values[0], gradients[0])

    def hessian(self, point: Array) -> Array:
        """The second derivatives (d, d) at one point."""
        plain, tables = self.in_basis("legendre"), []
        for k, basis in enumerate(plain.bases):
            # Row k is the train differentiated in variable k, whose gradient is a row of the Hessian.
            values, slopes = basis(np.full(len(point), point[k]))
            derivative = np.linalg.solve(*at_nodes(basis.size)) * 2 / (basis.upper - basis.lower)
            values[k], slopes[k] = slopes[k], slopes[k] @ derivative
            tables.append((values, slopes))
        return contract(plain.cores, tables)[1]

    def in_basis(self, kind: BasisKind) -> TensorTrain:
        """The same function with coefficients in the other kind of basis."""
        if all(basis.kind == kind for basis in self.bases):
            return self
        bases = [replace(basis, kind=kind) for basis in self.bases]
        changes = [np.linalg.solve(new.to_legendre, old.to_legendre) for old, new in zip(self.bases, bases)]
        return TensorTrain(bases, [change @ core for change, core in zip(changes, self.cores)])

    def round(self, tol: float = 0.0, max_rank: int | None = None) -> TensorTrain:
        """A train of lower rank, within the relative L2 error `tol` unless `max_rank` binds."""
        if not tol >= 0 or (max_rank is not None and max_rank < 1):
            raise InputError("rounding needs tol >= 0 and max_rank >= 1.")
        plain = self.in_basis("legendre")
        return TensorTrain(plain.bases, round_cores(plain.cores, tol, max_rank)).in_basis(self.bases[0].kind)

    def integrate(self) -> float:
        """The integral over the box."""
        row = np.ones(1)
        for basis, core in zip(self.bases, self.in_basis("legendre").cores):
            row = row @ core[:, 0, :] * (basis.upper - basis.lower)
        return float(row[0])

    def __repr__(self) -> str:
        return f"<TensorTrain: {len(self.cores)} variables, rank {max(self.ranks)}>"
