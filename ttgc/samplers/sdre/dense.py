"""Dense matrix operations for compiled code. They beat BLAS calls on tiny matrices, and compile quickly."""

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel


@kernel()
def product(a: Array, b: Array) -> Array:
    rows, inner = a.shape
    columns = b.shape[1]
    if rows * inner * columns > 216:
        return np.dot(a, b)  # type: ignore[no-any-return]
    out = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += a[i, k] * b[k, j]
            out[i, j] = total
    return out


@kernel()
def transposed(a: Array) -> Array:
    out = np.empty((a.shape[1], a.shape[0]))
    for i in range(a.shape[1]):
        for j in range(a.shape[0]):
            out[i, j] = a[j, i]
    return out


@kernel()
def added(a: Array, factor: float, b: Array) -> Array:
    """a + factor b."""
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j] + factor * b[i, j]
    return out


@kernel()
def shifted(factor: float, a: Array, shift: float) -> Array:
    """factor a + shift I."""
    out = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            out[i, j] = factor * a[i, j]
        if shift != 0:
            out[i, i] += shift
    return out


@kernel()
def symmetric_sum(a: Array, factor: float, b: Array) -> Array:
    """a + factor (b + b')."""
    out = np.empty(a.shape)
    for i in range(len(a)):
        for j in range(len(a)):
            out[i, j] = a[i, j] + factor * (b[i, j] + b[j, i])
    return out


@kernel()
def size(a: Array) -> float:
    """The Frobenius norm."""
    total = 0.0
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            total += a[i, j] * a[i, j]
    return float(np.sqrt(total))


@kernel()
def inverse(a: Array) -> Array:
    """Gauss-Jordan with row pivoting. A singular matrix gives NaN or infinity, which the callers' checks catch."""
    n = len(a)
    out, pivots, row = shifted(1.0, a, 0.0), np.empty(n, np.int64), np.empty(n)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(out[i, k]) > abs(out[best, k]):
                best = i
        pivots[k] = best
        scale = 1 / out[best, k]
        for j in range(n):
            row[j] = out[best, j] * scale
        for j in range(n):
            out[best, j] = out[k, j]
        row[k] = scale
        for i in range(n):
            factor = out[i, k]
            if factor != 0:
                for j in range(n):
                    out[i, j] -= factor * row[j]
                out[i, k] = -factor * scale
        for j in range(n):
            out[k, j] = row[j]
    for i in range(n):
        for k in range(n - 1, -1, -1):
            out[i, k], out[i, pivots[k]] = out[i, pivots[k]], out[i, k]
    return out


@kernel()
def is_positive_definite(a: Array) -> bool:
    """Whether a Cholesky factorisation exists, with no pivot lost in rounding."""
    factor = np.empty(a.shape)
    for i in range(len(a)):
        for j in range(i + 1):
            total = a[i, j]
            for k in range(j):
                total -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = total / factor[j, j]
            elif total > 1e-10 * abs(a[i, i]):
                factor[i, i] = np.sqrt(total)
            else:
                return False
    return True
