"""The protocol that joins the layers: a sampler maps points (N, d) to values (N,) and gradients (N, d)."""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ttgc.errors import SampleError
from ttgc.runtime.arrays import Array

Sampler = Callable[[Array], tuple[Array, Array]]


class Samples(NamedTuple):
    """Points (N, d) with their values (N,) and gradients (N, d)."""

    points: Array
    values: Array
    gradients: Array

    def take(self, rows: np.ndarray | slice) -> Samples:
        return Samples(self.points[rows], self.values[rows], self.gradients[rows])

    @staticmethod
    def empty(dimension: int) -> Samples:
        return Samples(np.empty((0, dimension)), np.empty(0), np.empty((0, dimension)))

    @staticmethod
    def join(parts: Sequence[Samples]) -> Samples:
        return Samples(*(np.concatenate(arrays) for arrays in zip(*parts)))


class Solver(ABC):
    """Gives a record for each point: `Samples`, or whole `Paths`. Both have `points`, `take` and `join`."""

    @abstractmethod
    def solve(self, points: Array) -> Any: ...


def solve_checked(source: Sampler | Solver, points: Array) -> Any:
    return source.solve(points) if isinstance(source, Solver) else sample_checked(source, points)


def fingerprint_of(description: str) -> str:
    """The name under which a store keeps a sampler's samples. Stores hold these, so it must not change."""
    return hashlib.sha256(description.encode()).hexdigest()[:32]


def describe_point(point: Array, names: Sequence[str] | None = None) -> str:
    """`theta=3.1, omega=0`, shortened in high dimensions."""
    names = names or [f"x{i + 1}" for i in range(len(point))]
    shown = ", ".join(f"{name}={value:.6g}" for name, value in zip(names[:12], point))
    return shown + (f", ... ({len(point)} coordinates)" if len(point) > 12 else "")


def sample_checked(sampler: Sampler, points: Array) -> Samples:
    """Call any sampler, and refuse output of the wrong shape or with NaN."""
    result = sampler(points.copy())
    count, dimension = points.shape
    try:
        if any(np.iscomplexobj(part) for part in result):
            raise TypeError
        values, gradients = (np.asarray(part, dtype=np.float64) for part in result)
        got = f"shapes {values.shape} and {gradients.shape}"
        valid = values.shape == (count,) and gradients.shape == (count, dimension)
    except (TypeError, ValueError):
        got, valid = "something other than two real arrays", False
    if not valid:
        raise SampleError(
            f"The sampler returned {got} for the batch that starts at {describe_point(points[0])}. "
            f"It must return values of shape ({count},) and gradients of shape ({count}, {dimension})."
        )
    samples = Samples(points, values, gradients)
    good = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    if not good.all():
        bad = describe_point(points[np.argmin(good)])
        raise SampleError(f"The sampler returned NaN or infinity at {bad}.", samples.take(good))
    return samples


def row_keys(points: Array) -> list[bytes]:
    """Each point's exact coordinates as a dictionary key. Adding zero turns -0.0 into 0.0."""
    rows = np.ascontiguousarray(points + 0.0)
    keys: list[bytes] = rows.view(f"V{rows.shape[1] * 8}").ravel().tolist()
    return keys


def coordinate_hashes(points: Array) -> NDArray[np.uint64]:
    """SplitMix64's mixing of each coordinate's bits and its place. Stores hold sums of these, so it must not change."""
    z = np.ascontiguousarray(points + 0.0).view(np.uint64)
    z += np.arange(1, points.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z ^= z >> np.uint64(shift)
        z *= np.uint64(factor)
    return z ^ (z >> np.uint64(31))
