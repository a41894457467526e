"""Polynomial bases of one variable."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from ttgc.runtime.arrays import Array, frozen

BasisKind = Literal["legendre", "lagrange"]


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes on [-1, 1], and weights that sum to one.

    Nodes become store keys, so they are rounded to a grid that hides differences between libraries.
    """
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return frozen(np.round(nodes * 2.0**30) / 2.0**30 + 0.0), frozen(weights / 2)


def legendre(t: Array, size: int) -> tuple[Array, Array]:
    """Values and derivatives (N, size) of the polynomials that are orthonormal for the uniform law on [-1, 1]."""
    values, slopes = np.zeros((2, size + 1, len(t)))
    values[0], values[1], slopes[1] = 1, t, 1
    for n in range(1, size - 1):
        values[n + 1] = ((2 * n + 1) * t * values[n] - n * values[n - 1]) / (n + 1)
        slopes[n + 1] = slopes[n - 1] + (2 * n + 1) * values[n]
    scale = np.sqrt(2 * np.arange(size) + 1)
    return values[:size].T * scale, slopes[:size].T * scale


@cache
def at_nodes(size: int) -> tuple[Array, Array]:
    """`legendre` at its own Gauss nodes."""
    values, slopes = legendre(gauss(size)[0], size)
    return frozen(values), frozen(slopes)


@dataclass(frozen=True)
class Basis:
    """The polynomials of degree below `size` on an interval: orthonormal, or cardinal at the Gauss nodes."""

    lower: float
    upper: float
    size: int
    kind: BasisKind = "legendre"

    @property
    def to_legendre(self) -> Array:
        """The matrix that turns coefficients in this basis into Legendre coefficients."""
        return np.eye(self.size) if self.kind == "legendre" else np.asarray(np.linalg.inv(at_nodes(self.size)[0]))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """Values and derivatives, each (N, size)."""
        half = (self.upper - self.lower) / 2
        values, slopes = legendre((x - (self.lower + self.upper) / 2) / half, self.size)
        if self.kind == "lagrange":
            values, slopes = values @ self.to_legendre, slopes @ self.to_legendre
        return values, slopes / half
