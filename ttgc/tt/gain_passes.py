"""A gain train's outputs for a shard of points, and a loss's gradient in its numbers, in single precision.

The numbers lie in one flat array, [directions | inward | outward | cores], each with rows of whole vectors. A core is
laid out as (columns / 8, rows, splines, 8), so the four splines that a point touches are adjacent.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.tt.gain import SMALL_RANK, USUAL_RANK, GainTrain
from ttgc.tt.single_lanes import (
    LANES,
    Lanes,
    Pointer,
    Singles,
    aligned_zeros,
    at,
    fused,
    in_eights,
    in_rows,
    load,
    repeat,
    root,
    spread,
    store,
    store_totals,
    summed,
    whole_part,
)  # fmt: skip

SHARD = 128  # points
# The rows of a table of splines, which has a column for each point.
_VALUES, _SLOPES, _FIRST, _TABLE = 0, 4 * SHARD, 8 * SHARD, 9 * SHARD


class Shape(NamedTuple):
    """Of a train whose rank is a multiple of four."""

    states: int
    inputs: int
    outputs: int
    cores: int
    splines: int
    rank: int
    # The same, filled to whole vectors.
    input_width: int
    output_width: int
    core_width: int
    rank_width: int
    # Places in the flat array.
    inward_at: int
    outward_at: int
    cores_at: int
    core_size: int

    @staticmethod
    def of(train: GainTrain) -> Shape:
        d, m = train.base.shape
        inputs, k = train.directions.shape
        r = train.rank
        ends = np.cumsum([inputs * in_eights(k), d * in_eights(r), r * in_eights(m)]).tolist()
        widths = map(in_eights, (inputs, m, k, r))
        return Shape._make([d, inputs, m, k, train.splines, r, *widths, *ends, train.splines * r * in_eights(r)])


class Work(NamedTuple):
    """What one thread needs for a shard. The passes read `inputs`, and the backward pass reads `outputs` too."""

    inputs: Singles
    outputs: Singles  # and then the loss's gradient in them
    coordinates: Singles  # y, and then the gradient in y
    tables: Singles
    rows: Singles  # the running product before each core and after the last, and then its whole change
    pulls: Singles  # the derivative in y of the row after each core, and then the gradient in each row
    transposed: Singles  # `outward`

    @staticmethod
    def of(shape: Shape) -> Work:
        k = shape.cores
        return Work(
            inputs=aligned_zeros(SHARD * shape.input_width),
            outputs=aligned_zeros(SHARD * shape.output_width),
            coordinates=aligned_zeros(SHARD * shape.core_width),
            tables=aligned_zeros(k * _TABLE),
            rows=aligned_zeros((k + 2) * SHARD * shape.rank_width),
            pulls=aligned_zeros((k + 1) * SHARD * shape.rank_width),
            transposed=aligned_zeros(shape.outputs * shape.rank_width),
        )


def flat_cores(cores: Array) -> Singles:
    k, n, r, _ = cores.shape
    return in_rows(in_rows(cores).reshape(k, n, r, -1, LANES).transpose(0, 3, 2, 1, 4).ravel())


def flattened(train: GainTrain) -> Singles:
    maps = (in_rows(part).ravel() for part in (train.directions, train.inward, train.outward))
    return in_rows(np.concatenate([*maps, flat_cores(train.cores)]))


def unflattened(numbers: Singles, like: GainTrain) -> GainTrain:
    """The train `like`, with these numbers. Its rank need not be a multiple of four."""
    shape = Shape.of(like.in_lanes())
    r = like.rank
    directions, inward, outward, cores = np.split(
        numbers.astype(float), [shape.inward_at, shape.outward_at, shape.cores_at]
    )
    cores = cores.reshape(shape.cores, -1, shape.rank, shape.splines, LANES).transpose(0, 3, 2, 1, 4)
    return replace(
        like,
        directions=directions.reshape(shape.inputs, -1)[:, : shape.cores].copy(),
        inward=inward.reshape(shape.states, -1)[:, :r].copy(),
        outward=outward.reshape(shape.rank, -1)[:r, : shape.outputs].copy(),
        cores=cores.reshape(shape.cores, shape.splines, shape.rank, -1)[:, :, :r, :r].copy(),
    )


@kernel(inner=True)
def _add_product(out: Pointer, a: Pointer, strides: tuple[int, int], b: Pointer, sizes: tuple[int, int, int]) -> None:
    """out (rows, width) += a (rows, inner) b (inner, width). The strides are those of a's rows and columns."""
    rows, inner, width = sizes
    down, across = strides
    for i0 in range(0, rows, 4):
        i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)  # the last row may repeat
        for c in range(0, width, LANES):
            s0, s1 = load(out, i0 * width + c), load(out, i1 * width + c)
            s2, s3 = load(out, i2 * width + c), load(out, i3 * width + c)
            for e in range(inner):
                column, right = at(a, e * across), load(b, e * width + c)
                s0 = fused(repeat(column, i0 * down), right, s0)
                s1 = fused(repeat(column, i1 * down), right, s1)
                s2 = fused(repeat(column, i2 * down), right, s2)
                s3 = fused(repeat(column, i3 * down), right, s3)
            store(out, i0 * width + c, s0)
            store(out, i1 * width + c, s1)
            store(out, i2 * width + c, s2)
            store(out, i3 * width + c, s3)


@kernel(inner=True)
def _clear(numbers: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store(numbers, i, spread(0.0))


@kernel(inner=True)
def _subtract(out: Pointer, a: Pointer, b: Pointer, count: int) -> None:
    for i in range(0, count, LANES):
        store(out, i, load(a, i) - load(b, i))


@kernel(inner=True)
def _tabulate(table: Pointer, y: Pointer, stride: int, n: int) -> None:
    """As `local_splines`, for eight points at a time."""
    for p in range(SHARD):
        table[p] = y[p * stride]
    for p in range(0, SHARD, LANES):
        here = load(table, p)
        shrink = 1.0 / root(here * here + 1.0)
        place = (here * shrink + 1.0) * ((n - 3) / 2)
        first = whole_part(place, n - 4)
        a = place - first
        b = 1.0 - a
        rate = shrink * shrink * shrink * ((n - 3) / 2)
        values, slopes = at(table, _VALUES + p), at(table, _SLOPES + p)
        store(values, 0, b * b * b * (1 / 6))
        store(values, SHARD, (a * 0.5 - 1.0) * a * a + 2 / 3)
        store(values, 2 * SHARD, (b * 0.5 - 1.0) * b * b + 2 / 3)
        store(values, 3 * SHARD, a * a * a * (1 / 6))
        store(slopes, 0, b * b * rate * -0.5)
        store(slopes, SHARD, (a * 1.5 - 2.0) * a * rate)
        store(slopes, 2 * SHARD, (2.0 - b * 1.5) * b * rate)
        store(slopes, 3 * SHARD, a * a * rate * 0.5)
        store(table, _FIRST + p, first)


@kernel(inner=True, merged=True)
def _mix(weights: Pointer, s0: Lanes, s1: Lanes, s2: Lanes, s3: Lanes) -> Lanes:
    total = fused(repeat(weights, SHARD), s1, repeat(weights, 0) * s0)
    return fused(repeat(weights, 3 * SHARD), s3, fused(repeat(weights, 2 * SHARD), s2, total))


@kernel(inner=True, merged=True)
def _through_core(core: Pointer, table: Pointer, rows: Pointer, slopes: Pointer, shape: Shape, r: int) -> None:
    """The next rows are these times G(y), and `slopes` their derivatives in y."""
    width = (r + LANES - 1) // LANES * LANES
    step = shape.splines * LANES
    for p in range(SHARD):
        entry = at(core, int(table[_FIRST + p]) * LANES)
        for c in range(0, width, LANES):
            s0 = s1 = s2 = s3 = spread(0.0)
            for a in range(r):
                factor = repeat(rows, p * width + a)
                s0 = fused(factor, load(entry, 0), s0)
                s1 = fused(factor, load(entry, LANES), s1)
                s2 = fused(factor, load(entry, 2 * LANES), s2)
                s3 = fused(factor, load(entry, 3 * LANES), s3)
                entry = at(entry, step)
            store(rows, (SHARD + p) * width + c, _mix(at(table, _VALUES + p), s0, s1, s2, s3))
            store(slopes, p * width + c, _mix(at(table, _SLOPES + p), s0, s1, s2, s3))


@kernel(inner=True, merged=True)
def _pull_row(entry: Pointer, gradient: Pointer, factor: Lanes, pulls: tuple[Lanes, ...], total: Lanes) -> Lanes:
    for i in range(4):
        total = fused(load(entry, i * LANES), pulls[i], total)
        store(gradient, i * LANES, fused(factor, pulls[i], load(gradient, i * LANES)))
    return total


@kernel(inner=True, merged=True)
def _back_through_core(
    core: Pointer, gradient: Pointer, table: Pointer, rows: Pointer, pulls: Pointer, in_y: Pointer, shape: Shape, r: int
) -> None:
    """From the gradient in the next rows, add to that in the core, and find those in y and in these rows."""
    width = (r + LANES - 1) // LANES * LANES
    step = shape.splines * LANES
    for p in range(SHARD):
        row, before, after = at(rows, p * width), at(pulls, p * width), at(pulls, (SHARD + p) * width)
        along = spread(0.0)
        for c in range(0, width, LANES):
            along = fused(load(before, c), load(after, c), along)
        in_y[p * shape.core_width] = summed(along)
        first, values = int(table[_FIRST + p]) * LANES, at(table, _VALUES + p)
        w0, w1, w2, w3 = repeat(values, 0), repeat(values, SHARD), repeat(values, 2 * SHARD), repeat(values, 3 * SHARD)
        for a in range(0, r, 4):
            s0 = s1 = s2 = s3 = spread(0.0)
            place = first + a * step
            for c in range(0, width, LANES):
                pull = load(after, c)
                parts = w0 * pull, w1 * pull, w2 * pull, w3 * pull
                entry, into = at(core, place), at(gradient, place)
                s0 = _pull_row(entry, into, repeat(row, a), parts, s0)
                s1 = _pull_row(at(entry, step), at(into, step), repeat(row, a + 1), parts, s1)
                s2 = _pull_row(at(entry, 2 * step), at(into, 2 * step), repeat(row, a + 2), parts, s2)
                s3 = _pull_row(at(entry, 3 * step), at(into, 3 * step), repeat(row, a + 3), parts, s3)
                place += r * step
            store_totals(before, a, s0, s1, s2, s3)


@kernel(inner=True)
def forward(numbers: Pointer, base: Pointer, shape: Shape, work: Work) -> None:
    """From the inputs to the outputs."""
    inputs, outputs, y, rows = at(work.inputs, 0), at(work.outputs, 0), at(work.coordinates, 0), at(work.rows, 0)
    by_point, block = (shape.input_width, 1), SHARD * shape.rank_width
    _clear(y, len(work.coordinates))
    _add_product(y, inputs, by_point, numbers, (SHARD, shape.inputs, shape.core_width))
    _clear(rows, block)
    _add_product(rows, inputs, by_point, at(numbers, shape.inward_at), (SHARD, shape.states, shape.rank_width))
    for j in range(shape.cores):
        core, table = at(numbers, shape.cores_at + j * shape.core_size), at(work.tables, j * _TABLE)
        _tabulate(table, at(y, j), shape.core_width, shape.splines)
        if shape.rank == USUAL_RANK:
            _through_core(core, table, at(rows, j * block), at(work.pulls, j * block), shape, USUAL_RANK)
        elif shape.rank == SMALL_RANK:
            _through_core(core, table, at(rows, j * block), at(work.pulls, j * block), shape, SMALL_RANK)
        else:
            _through_core(core, table, at(rows, j * block), at(work.pulls, j * block), shape, shape.rank)
    change, outward = at(rows, (shape.cores + 1) * block), at(numbers, shape.outward_at)
    _subtract(change, at(rows, shape.cores * block), rows, block)
    _clear(outputs, len(work.outputs))
    _add_product(outputs, inputs, by_point, base, (SHARD, shape.states, shape.output_width))
    _add_product(outputs, change, (shape.rank_width, 1), outward, (SHARD, shape.rank, shape.output_width))


@kernel(inner=True)
def backward(numbers: Pointer, gradient: Pointer, shape: Shape, work: Work) -> None:
    """After `forward`, from the gradient in the outputs to that in the numbers."""
    inputs, outputs, y, pulls = at(work.inputs, 0), at(work.outputs, 0), at(work.coordinates, 0), at(work.pulls, 0)
    width, block = shape.rank_width, SHARD * shape.rank_width
    change, last = at(work.rows, (shape.cores + 1) * block), at(pulls, shape.cores * block)
    transposed = at(work.transposed, 0)
    for a in range(shape.rank):
        for j in range(shape.outputs):
            transposed[j * width + a] = numbers[shape.outward_at + a * shape.output_width + j]
    _clear(gradient, shape.cores_at)
    _add_product(at(gradient, shape.outward_at), change, (1, width), outputs, (shape.rank, SHARD, shape.output_width))
    _clear(last, block)
    _add_product(last, outputs, (shape.output_width, 1), transposed, (SHARD, shape.outputs, width))
    for j in range(shape.cores - 1, -1, -1):
        place, table, rows = shape.cores_at + j * shape.core_size, at(work.tables, j * _TABLE), at(work.rows, j * block)
        core, in_core = at(numbers, place), at(gradient, place)
        _clear(in_core, shape.core_size)
        if shape.rank == USUAL_RANK:
            _back_through_core(core, in_core, table, rows, at(pulls, j * block), at(y, j), shape, USUAL_RANK)
        elif shape.rank == SMALL_RANK:
            _back_through_core(core, in_core, table, rows, at(pulls, j * block), at(y, j), shape, SMALL_RANK)
        else:
            _back_through_core(core, in_core, table, rows, at(pulls, j * block), at(y, j), shape, shape.rank)
    _subtract(pulls, pulls, last, block)
    by_input = 1, shape.input_width
    _add_product(gradient, inputs, by_input, y, (shape.inputs, SHARD, shape.core_width))
    _add_product(at(gradient, shape.inward_at), inputs, by_input, pulls, (shape.states, SHARD, width))
