"""The gradient of a tensor train as a compiled kernel: one pass of prefix products and one of suffix products."""

import numpy as np

from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.tt.lanes import LANES, add, fused, load, repeat, store, totals, zero
from ttgc.tt.train import TensorTrain

# Each core has one row of this many integers: its variable, nodes, padded left and right ranks, and offset in the data.
ROW = 5
# The recurrence P[n + 1] = a[n] t P[n] - b[n] P[n - 1].
RECURRENCE_A, RECURRENCE_B = (2 * np.arange(256) + 1) / np.arange(1, 257), np.arange(256) / np.arange(1, 257)


def padded(count: int) -> int:
    return -(-count // LANES) * LANES


def blocked(table: Array) -> Array:
    """(..., rows, columns), zero-padded and flattened as [column block][...][row][lane]."""
    rows, columns = table.shape[-2:]
    wide = np.zeros((*table.shape[:-2], padded(rows), padded(columns)))
    wide[..., :rows, :columns] = table
    return np.moveaxis(wide.reshape(*wide.shape[:-1], -1, LANES), -2, 0).ravel()


def pack_train(train: TensorTrain, variables: Indices, origin: Array, offset: int) -> tuple[list[int], Array]:
    """Rows of integers and the data, for inputs measured from `origin`. Each core is led by its interval."""
    rows, parts = [], []
    plain = train.in_basis("legendre")
    for variable, basis, core in zip(variables.tolist(), plain.bases, plain.cores):
        rows += [variable, basis.size, padded(core.shape[0]), padded(core.shape[2]), offset]
        interval = [(basis.lower + basis.upper) / 2 - origin[variable], 2 / (basis.upper - basis.lower), 0, 0]
        scaled = core.transpose(1, 0, 2) * np.sqrt(2 * np.arange(basis.size) + 1)[:, None, None]
        parts.append(np.r_[interval, blocked(scaled)])
        offset += len(parts[-1])
    return rows, np.concatenate(parts)


def train_workspace(train: TensorTrain) -> int:
    """Two rows for the running product, then each core's basis table and sloped prefix."""
    return 2 * padded(max(train.ranks)) + sum(2 * n + padded(r) for n, r in zip(train.nodes, train.ranks[1:]))


@kernel(inline=True)
def row_times_block(work: Array, row: int, count: int, data: Array, block: int) -> Array:
    """work[row : row + count] times one column block. Four sums run side by side to hide latency."""
    s0 = s1 = s2 = s3 = zero()
    for a in range(0, count, 4):
        at = block + 4 * a
        s0 = fused(repeat(work, row + a), load(data, at), s0)
        s1 = fused(repeat(work, row + a + 1), load(data, at + 4), s1)
        s2 = fused(repeat(work, row + a + 2), load(data, at + 8), s2)
        s3 = fused(repeat(work, row + a + 3), load(data, at + 12), s3)
    return add(add(s0, s1), add(s2, s3))  # type: ignore[no-any-return]


@kernel(inline=True)
def train_gradient(
    meta: Indices, first: int, d: int, width: int, data: Array, work: Array, z: int, shrink: float, out: int, free: int
) -> None:
    """work[out:] = gradient at shrink * work[z:], divided by shrink. The cores' rows start at meta[first]."""
    current, following, table = free, free + width, free + 2 * width
    store(work, current, zero())
    work[current] = 1 / shrink
    for row in range(first, first + ROW * d, ROW):
        n, left, right, at = meta[row + 1], meta[row + 2], meta[row + 3], meta[row + 4]
        t = (shrink * work[z + meta[row]] - data[at]) * data[at + 1]
        before, value, slope_before, slope = 0.0, 1.0, 0.0, 0.0
        for i in range(n):
            work[table + 2 * i], work[table + 2 * i + 1] = value, slope
            slope_before, slope = slope, slope_before + (2 * i + 1) * value
            before, value = value, RECURRENCE_A[i] * t * value - RECURRENCE_B[i] * before
        for b in range(0, right, 4):
            plain = sloped = zero()
            for i in range(n):
                part = row_times_block(work, current, left, data, at + 4 + (b * n + 4 * i) * left)
                plain = fused(repeat(work, table + 2 * i), part, plain)
                sloped = fused(repeat(work, table + 2 * i + 1), part, sloped)
            store(work, following + b, plain)
            store(work, table + 2 * n + b, sloped)
        current, following, table = following, current, table + 2 * n + right
    store(work, current, zero())
    work[current] = 1.0
    for row in range(first + ROW * (d - 1), first - 1, -ROW):
        n, left, right, at = meta[row + 1], meta[row + 2], meta[row + 3], meta[row + 4]
        table -= 2 * n + right
        dot = zero()
        for b in range(0, right, 4):
            dot = fused(load(work, table + 2 * n + b), load(work, current + b), dot)
        store(work, following, totals(dot, dot, dot, dot))
        work[out + meta[row]] = work[following] * data[at + 1]
        for a in range(0, left, 4):
            s0 = s1 = s2 = s3 = zero()
            for b in range(0, right, 4):
                suffix = load(work, current + b)
                for i in range(n):
                    weight, block = (
                        fused(repeat(work, table + 2 * i), suffix, zero()),
                        at + 4 + (b * n + 4 * i) * left + 4 * a,
                    )
                    s0 = fused(weight, load(data, block), s0)
                    s1 = fused(weight, load(data, block + 4), s1)
                    s2 = fused(weight, load(data, block + 8), s2)
                    s3 = fused(weight, load(data, block + 12), s3)
            store(work, following + a, totals(s0, s1, s2, s3))
        current, following = following, current
