"""The policy of a closed-loop fit, as a part of the line."""

from __future__ import annotations

from numba import carray

from ttgc.control.layout import Layout, copy, dot, offsets_from
from ttgc.runtime.arrays import Array
from ttgc.runtime.frames import Frame, Given, Numbers, Part, invoke, tail
from ttgc.runtime.jit import kernel
from ttgc.tt.compiled import row_times_block
from ttgc.tt.gain import SMALL_RANK, USUAL_RANK, store_mix, times_splines
from ttgc.tt.lanes import store
from ttgc.tt.splines import local_splines

PER_COORDINATE = 5  # numbers in `Train.local_splines`: the first spline that is not zero, and the values of four


class Policy(Layout):
    has_schedule: int
    inputs: Numbers  # [z | the window's features | p - defaults]
    train: Part  # (inputs, u)


def loop_policy(line: Policy, at: Given, x: Given, last: Given, u: Numbers) -> int:
    offsets_from(line, at, x, last, line.inputs)
    size = line.order + line.features
    copy(line.features, tail(at, line.told + line.varying), tail(line.inputs, line.order))
    for i in range(line.varying):
        line.inputs[size + i] = at[line.told + i] - line.defaults[i]
    invoke(line.train, line.inputs, u)
    for j in range(line.controls):
        if line.has_schedule:
            u[j] += dot(size, tail(at, line.schedule + j * size), line.inputs)
        u[j] += at[line.holding + j]
    return 0


class Train(Frame):
    controls: int
    input_count: int
    coordinates: int
    splines: int
    rank: int  # a multiple of four
    cores: Given
    linear: Given  # `linear_map`, in blocks of four columns
    outward: Given  # (m, rank)
    mapped: Numbers  # its outputs, and then a spare row
    local_splines: Numbers


@kernel(inner=True, inline=True)
def _through_cores(line: Train, r: int, row: Array, following: Array) -> Array:
    """The row times all cores. It is left in one of the two arrays."""
    n = line.splines
    cores = carray(line.cores, line.coordinates * n * r * r)
    for j in range(line.coordinates):
        local = tail(line.local_splines, PER_COORDINATE * j)
        weights = local[1], local[2], local[3], local[4]
        for b in range(0, r, 4):
            store_mix(following, b, weights, times_splines(row, cores, (j * n + int(local[0])) * r * r + b, r))
        row, following = following, row
    return row


def gain_train(line: Train, given: Given, u: Numbers) -> int:
    """In vectors of four, so zeros pad the inputs. `export/loop.c.j2` has this part in C's own vectors."""
    k, r = line.coordinates, line.rank
    wide = (line.input_count + 3) // 4 * 4
    outputs = (r + k + line.controls + 3) // 4 * 4
    inputs = carray(given, wide)
    linear = carray(line.linear, wide * outputs)
    mapped = carray(line.mapped, outputs + r)
    for b in range(0, outputs, 4):
        store(mapped, b, row_times_block(inputs, 0, wide, linear, wide * b))
    for j in range(k):  # before the chain of products, which would wait for each root in turn
        local = tail(line.local_splines, PER_COORDINATE * j)
        local[0], (local[1], local[2], local[3], local[4]), _ = local_splines(mapped[r + j], line.splines)
    if r == SMALL_RANK:
        row = _through_cores(line, SMALL_RANK, mapped, mapped[outputs:])
    elif r == USUAL_RANK:
        row = _through_cores(line, USUAL_RANK, mapped, mapped[outputs:])
    else:
        row = _through_cores(line, r, mapped, mapped[outputs:])
    for j in range(line.controls):
        total = mapped[r + k + j]
        for a in range(r):
            total += line.outward[j * r + a] * row[a]
        u[j] = total
    return 0
