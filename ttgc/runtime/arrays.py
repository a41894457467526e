"""Array types, input conversion and reproducible random numbers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ttgc.errors import InputError

Array = NDArray[np.float64]
Indices = NDArray[np.integer[Any]]


def as_numbers(data: Any, what: str) -> Array:
    """A finite float64 copy of `data`."""
    try:
        raw = np.asarray(data)
        if raw.dtype.kind not in "iufO":
            raise TypeError
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be real numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        where = f" (at index {np.argwhere(~np.isfinite(array))[0].tolist()})" if array.ndim else ""
        raise InputError(f"{what} must be finite, not NaN or infinity{where}.")
    return array


def as_points(data: ArrayLike, dimension: int, what: str = "points") -> Array:
    """A finite array of shape (d,) or (N, d)."""
    points = as_numbers(data, what)
    if points.ndim not in (1, 2) or points.shape[-1] != dimension:
        raise InputError(f"{what} must have shape ({dimension},) or (N, {dimension}), not {points.shape}.")
    return points


def zeros(*shapes: Any) -> list[Any]:
    return [np.zeros(shape) for shape in shapes]


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def magnitude(*arrays: Array) -> float:
    """The power of two just below the largest entry; dividing by it is exact and makes squares safe."""
    largest = max(float(np.abs(array).max(initial=0.0)) for array in arrays)
    return float(np.ldexp(1.0, np.frexp(largest)[1] - 1)) if largest > 0 else 1.0


def norm(array: Array) -> float:
    """The Frobenius norm, without overflow or underflow in the squares."""
    scale = magnitude(array)
    return scale * float(np.linalg.norm(array / scale))


def uniform(shape: tuple[int, ...], *seed: int) -> Array:
    """Numbers in [0, 1). They are store keys, so they come from PCG64's raw stream, which NumPy keeps fixed."""
    raw = np.random.PCG64(np.random.SeedSequence(seed)).random_raw(shape)
    return (raw >> np.uint64(11)) * 2.0**-53


def box_points(lower: Array, upper: Array, count: int, *seed: int) -> Array:
    """Seeded uniform points of a box. A larger count extends the same sequence."""
    return lower + (upper - lower) * uniform((count, len(lower)), *seed)
