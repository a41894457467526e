"""Small dense matrices inside kernels, where a call of BLAS would take longer than the work.

Matrices are contiguous, and the widths of those that are written are multiples of four.
"""

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.tt.lanes import fused, load, repeat, spread, store, summed, zero

_LARGE, _SPARSE = 24, 0.2  # from this size, and up to this share of entries that are not zero


@kernel(inner=True, merged=True)
def _store_rows(C: Array, at: int, wide: int, s0: Array, s1: Array, s2: Array, s3: Array) -> None:
    store(C, at, s0)
    store(C, at + wide, s1)
    store(C, at + 2 * wide, s2)
    store(C, at + 3 * wide, s3)


@kernel(inner=True, merged=True)
def _load_rows(C: Array, at: int, wide: int, adds: bool) -> tuple[Array, Array, Array, Array]:
    if adds:
        return load(C, at), load(C, at + wide), load(C, at + 2 * wide), load(C, at + 3 * wide)
    return zero(), zero(), zero(), zero()


@kernel(inner=True, merged=True)
def multiply(C: Array, adds: bool, A: Array, down: int, across: int, B: Array, sizes: tuple[int, int, int]) -> None:
    """C = A B, or C += A B, for `sizes` (rows, inner, columns). Entry (i, k) of A lies at i down + k across.

    Rows and columns are taken in fours.
    """
    rows, inner, columns = sizes
    wide, step = C.shape[1], B.shape[1]
    paired = (columns + 3) // 8 * 8
    for j in range(0, paired, 8):
        for i in range(0, rows, 4):
            at, a = i * wide + j, i * down
            s0, s1, s2, s3 = _load_rows(C, at, wide, adds)
            t0, t1, t2, t3 = _load_rows(C, at + 4, wide, adds)
            for k in range(inner):
                b, c = load(B, k * step + j), load(B, k * step + j + 4)
                s0, t0 = fused(repeat(A, a), b, s0), fused(repeat(A, a), c, t0)
                s1, t1 = fused(repeat(A, a + down), b, s1), fused(repeat(A, a + down), c, t1)
                s2, t2 = fused(repeat(A, a + 2 * down), b, s2), fused(repeat(A, a + 2 * down), c, t2)
                s3, t3 = fused(repeat(A, a + 3 * down), b, s3), fused(repeat(A, a + 3 * down), c, t3)
                a += across
            _store_rows(C, at, wide, s0, s1, s2, s3)
            _store_rows(C, at + 4, wide, t0, t1, t2, t3)
    for j in range(paired, columns, 4):
        for i in range(0, rows, 4):
            at, a = i * wide + j, i * down
            s0, s1, s2, s3 = _load_rows(C, at, wide, adds)
            for k in range(inner):
                b = load(B, k * step + j)
                s0 = fused(repeat(A, a), b, s0)
                s1 = fused(repeat(A, a + down), b, s1)
                s2 = fused(repeat(A, a + 2 * down), b, s2)
                s3 = fused(repeat(A, a + 3 * down), b, s3)
                a += across
            _store_rows(C, at, wide, s0, s1, s2, s3)


@kernel(inner=True)
def add_product(C: Array, A: Array, down: int, across: int, B: Array, rows: int, inner: int) -> None:
    """C[:rows] += A B[:inner], with A as in `multiply`."""
    multiply(C, True, A, down, across, B, (rows, inner, C.shape[1]))


@kernel(inner=True, merged=True)
def add_any_product(C: Array, A: Array, B: Array, rows: int, inner: int) -> None:
    """C[:rows] += A B[:inner], which passes over the zeros of A where that pays."""
    filled = 0
    for i in range(rows if inner >= _LARGE else 0):
        for k in range(inner):
            filled += A[i, k] != 0
    if inner < _LARGE or filled > _SPARSE * rows * inner:
        add_product(C, A, A.shape[1], 1, B, rows, inner)
        return
    for i in range(rows):
        for k in range(inner):
            if A[i, k] != 0:
                add_row(C, i, A[i, k], B, k, 0)


@kernel(inner=True, merged=True)
def set_product(C: Array, A: Array, B: Array, sizes: tuple[int, int, int]) -> None:
    """C = A B, for `sizes` (rows, inner, columns). B is zero in its other columns."""
    rows, inner, _ = sizes
    if inner < _LARGE:
        multiply(C, False, A, A.shape[1], 1, B, sizes)
    else:
        clear(C)
        add_any_product(C, A, B, rows, inner)


@kernel(inner=True, merged=True)
def set_sum(C: Array, to: int, a: float, A: Array, at_a: int, b: float, B: Array, at_b: int, count: int) -> None:
    """`count` numbers of C, a multiple of four, become a A + b B. The places are flat."""
    for j in range(0, count, 4):
        store(C, to + j, fused(spread(a), load(A, at_a + j), fused(spread(b), load(B, at_b + j), zero())))


@kernel(inner=True, merged=True)
def add_row(C: Array, i: int, factor: float, B: Array, k: int, first: int) -> None:
    """C[i] += factor B[k], from the column `first`, a multiple of four."""
    scale, to, source = spread(factor), i * C.shape[1], k * B.shape[1]
    for j in range(first, C.shape[1], 4):
        store(C, to + j, fused(scale, load(B, source + j), load(C, to + j)))


@kernel(inner=True, merged=True)
def set_scaled(C: Array, to: int, factor: float, B: Array, source: int, count: int) -> None:
    """`count` numbers of C, a multiple of four, become `factor` times those of B. `to` and `source` are flat places."""
    scale = spread(factor)
    for j in range(0, count, 4):
        store(C, to + j, fused(scale, load(B, source + j), zero()))


@kernel(inner=True, merged=True)
def dot(a: Array, first: int, b: Array, count: int) -> float:
    """Of `count` numbers of a, from the place `first` on, with those of b."""
    total, whole = zero(), count // 4 * 4
    for i in range(0, whole, 4):
        total = fused(load(a, first + i), load(b, i), total)
    rest = summed(total)
    for i in range(whole, count):
        rest += a.flat[first + i] * b[i]
    return rest  # type: ignore[no-any-return]


@kernel(inner=True, merged=True)
def clear(array: Array) -> None:
    for i in range(0, array.size, 4):
        store(array, i, spread(-0.0))  # LLVM would turn +0 into a call of memset, which is slow for so few numbers


@kernel(inner=True)
def copy_numbers(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target.flat[i] = source.flat[i]


@kernel(inner=True, merged=True)
def eliminate(M: Array, pivot: int, top: int, bottom: int, first: int) -> None:
    """M[pivot, pivot] becomes 1, and its column 0 in rows `top` to `bottom`. Columns before `first` stay."""
    at = pivot * M.shape[1] + first
    set_scaled(M, at, 1 / M[pivot, pivot], M, at, M.shape[1] - first)
    for i in range(top, bottom):
        if i != pivot and M[i, pivot] != 0:
            add_row(M, i, -M[i, pivot], M, pivot, first)


@kernel(inner=True)
def reduce_rows(M: Array, size: int) -> None:
    """Turn the B of [A | B] into A^-1 B, with partial pivoting. A singular A leaves numbers that are not finite.

    Zeros are passed over, so a banded A takes time in proportion to its width.
    """
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(M[i, k]) > 4 * abs(M[best, k]):  # a swap must be worth its time
                best = i
        if best != k:
            for j in range(M.shape[1]):
                M[k, j], M[best, j] = M[best, j], M[k, j]
        eliminate(M, k, k + 1, size, k // 4 * 4)
    for k in range(size - 1, 0, -1):
        for i in range(k):
            if M[i, k] != 0:
                add_row(M, i, -M[i, k], M, k, size // 4 * 4)
