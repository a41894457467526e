"""Fit a gain train to any loss by stochastic gradient descent, in its cores and its coordinates together.

A step finds the gradient on each of a fixed number of shards, and then updates each core and the linear maps. These
are the tasks that threads share. All of it is compiled, and in single precision.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ttgc.fit.crew import Worker, claim, finish, run_steps
from ttgc.fit.examples import STATES, Examples, call_loss
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.tt.gain import GainTrain
from ttgc.tt.gain_passes import SHARD, Shape, Work, backward, flat_cores, flattened, forward, unflattened
from ttgc.tt.single_lanes import (
    LANES,
    LINE,
    Pointer,
    Singles,
    aligned_zeros,
    at,
    fused,
    in_rows,
    load,
    prefetch,
    repeat,
    root,
    spread,
    store,
    summed,
)  # fmt: skip
from ttgc.tt.splines import local_splines

_MOMENTUM, _MEMORY = 0.9, 0.98  # Adam's two averages
_WARM_UP = 40  # steps
_DECAY = 1.5  # then the rate is this power of the share of the steps that is left
_FLAT_RATE = 1.5  # of the parts other than the cores, over theirs
_FLOOR = 0.01  # of the typical gradient; entries that inputs rarely touch move no faster than this allows
_SMOOTHING = 0.01  # each step flattens the splines' second differences by this times the rate
_TINY = 1e-25  # keeps subnormal numbers away
_NOISE = 4093  # random numbers from which the moves are cut; a prime
_MEASURING_SHARDS = 8
_DECK_COPIES, _DECK_SHARDS = 2, 1024  # a deck holds so many draws for each example, and at least so many shards
_CORE_PACE, _FLAT_PACE, _SMOOTHING_PACE, _PACES = range(4)


class _Descent(NamedTuple):
    """What the threads share."""

    shape: Shape
    examples: Examples
    deck: Indices  # the rows of the examples for a whole number of shards, which are drawn in turn, over and over
    draws: int  # for a shard
    noise: Singles  # of variance 1
    is_state: Singles  # 1 or 0 for each input
    base: Singles
    numbers: Singles
    gradients: Singles  # (shards, numbers)
    averages: Singles  # (2, numbers): of the gradient and of its square
    at_zero: Singles  # each spline's value
    identity: Singles  # as a core with one spline
    paces: Singles  # (steps, _PACES)
    losses: Singles  # unless it is empty, the steps only fill it, for each row of the deck


def descend(
    train: GainTrain,
    examples: Examples,
    *,
    steps: int,
    shards: int,
    rate: float,
    random: np.random.Generator,
    chances: Array | None = None,
    report: Callable[[float], None] = lambda _: None,
) -> GainTrain:
    """Adam from `train`, whose inputs and outputs should be of size one. `base` stays.

    The examples are drawn evenly, or in proportion to their `chances`. `report` gets the share that is done.
    """
    deck = _dealt(np.ones(len(examples.points)) if chances is None else chances, steps * shards, random)
    descent = _prepared(train, examples, deck, shards, random)._replace(paces=_paces(steps, rate))
    _run(descent, steps, report)
    train = unflattened(descent.numbers, train)
    # Single precision leaves G(0) a rounding error away from I.
    offsets = np.einsum("i,kiab->kab", _at_zero(train.splines), train.cores) - np.eye(train.rank)
    return replace(train, cores=train.cores - offsets[:, None])


def losses(train: GainTrain, examples: Examples) -> Array:
    """At each of the examples, which are not moved."""
    count = len(examples.points)
    steps = -(-count // (_MEASURING_SHARDS * _draws(examples)))
    deck = np.resize(np.arange(count), steps * _MEASURING_SHARDS * _draws(examples))
    descent = _prepared(train, examples, deck, _MEASURING_SHARDS, None)._replace(losses=aligned_zeros(len(deck)))
    _run(descent, steps, lambda _: None)
    return descent.losses[:count].astype(float)


def _dealt(chances: Array, shards: int, random: np.random.Generator) -> Indices:
    """Shuffled rows for up to so many shards. Each comes up in proportion to its chance, to within one time."""
    count = SHARD * min(shards, max(-(-len(chances) // SHARD) * _DECK_COPIES, _DECK_SHARDS))
    edges = np.cumsum(chances, dtype=float)
    rows = np.searchsorted(edges, (np.arange(count) + random.random()) * (edges[-1] / count))
    return random.permutation(np.minimum(rows, len(chances) - 1))


def _draws(examples: Examples) -> int:
    return SHARD // 2 if examples.is_mirrored else SHARD


def _run(descent: _Descent, steps: int, report: Callable[[float], None]) -> None:
    shards = len(descent.gradients)
    run_steps(partial(_new_worker, descent), steps, shards + descent.shape.cores + 1, shards, report)


def _prepared(
    train: GainTrain, examples: Examples, deck: Indices, shards: int, random: np.random.Generator | None
) -> _Descent:
    train = train.in_lanes()
    shape = Shape.of(train)
    numbers = flattened(train)
    size = _NOISE + shape.input_width
    noise = (random.random(size) - 0.5) * np.sqrt(12) if random else np.zeros(size)
    return _Descent(
        shape=shape,
        examples=examples,
        deck=deck,
        draws=_draws(examples),
        noise=in_rows(noise),
        is_state=in_rows(np.arange(shape.inputs) < examples.places[STATES]),
        base=in_rows(train.base),
        numbers=numbers,
        gradients=aligned_zeros(shards, len(numbers)),
        averages=aligned_zeros(2, len(numbers)),
        at_zero=in_rows(_at_zero(train.splines)),
        identity=flat_cores(np.eye(train.rank)[None, None]),
        paces=aligned_zeros(0, _PACES),
        losses=aligned_zeros(0),
    )


def _at_zero(n: int) -> Array:
    first, values, _ = local_splines.py_func(0.0, n)  # type: ignore[attr-defined]
    return np.pad(np.array(values), (first, n - first - 4))


def _paces(steps: int, rate: float) -> Singles:
    count = np.arange(1, steps + 1)
    pace = rate * np.minimum(count / _WARM_UP, (1 - (count - 1) / steps) ** _DECAY)
    unbiased = pace * np.sqrt(1 - _MEMORY**count) / (1 - _MOMENTUM**count)
    return np.column_stack([unbiased, _FLAT_RATE * unbiased, _SMOOTHING * pace]).astype(np.float32)


def _new_worker(descent: _Descent) -> Worker:
    return partial(_run_tasks, descent, Work.of(descent.shape), aligned_zeros(SHARD * descent.shape.input_width))


@kernel(lean=True, exact=True)
def _run_tasks(descent: _Descent, work: Work, moves: Singles, counters: Indices, end: int) -> None:
    shape = descent.shape
    shards, size = descent.gradients.shape
    numbers = at(descent.numbers, 0)
    is_learning = len(descent.losses) == 0
    while True:
        task = claim(counters, end, shards, shape.cores + 1)
        if task < 0:
            return
        step = task // (shards + shape.cores + 1)
        place = task % (shards + shape.cores + 1)
        if place < shards:
            first = (step * shards + place) * descent.draws
            _draw(descent, first, at(work.inputs, 0), at(moves, 0))
            forward(numbers, at(descent.base, 0), shape, work)
            _apply_loss(descent, first % len(descent.deck), at(work.outputs, 0), at(moves, 0))
            if is_learning:
                backward(numbers, at(descent.gradients, place * size), shape, work)
        elif is_learning:
            _update(descent, place - shards, at(descent.paces, step * _PACES))
        finish(counters)


@kernel(inner=True)
def _draw(descent: _Descent, first: int, inputs: Pointer, moves: Pointer) -> None:
    """The inputs of a shard. If it has half as many draws as points, its second half gets the opposite moves."""
    points, draws, width = descent.examples.points, descent.draws, descent.shape.input_width
    card = first % len(descent.deck)
    for p in range(draws):
        point = at(points, descent.deck[card + p] * points.shape[1])
        for c in range(0, points.shape[1], LINE):
            prefetch(point, c)
    for p in range(draws):
        point = at(points, descent.deck[card + p] * points.shape[1])
        noise = at(descent.noise, (first + p) * width % _NOISE)
        scatter = repeat(point, descent.shape.inputs)
        for c in range(0, width, LANES):
            move = scatter * load(noise, c) * load(descent.is_state, c)
            store(moves, p * width + c, move)
            store(inputs, (SHARD - draws + p) * width + c, load(point, c) - move)
            store(inputs, p * width + c, load(point, c) + move)


@kernel(inner=True)
def _apply_loss(descent: _Descent, card: int, outputs: Pointer, moves: Pointer) -> None:
    """Replace the outputs by the loss's gradient in them. The shard begins at that `card` of the deck."""
    examples, width = descent.examples, descent.shape.output_width
    for p in range(descent.draws):
        point = at(examples.points, descent.deck[card + p] * examples.points.shape[1])
        move = at(moves, p * descent.shape.input_width)
        opposite = at(outputs, (SHARD - descent.draws + p) * width)
        loss = call_loss(examples.loss, point, examples.places, move, at(outputs, p * width), opposite)
        if len(descent.losses):
            descent.losses[card + p] = loss


@kernel(inner=True)
def _update(descent: _Descent, j: int, paces: Pointer) -> None:
    """Of core j, or of the linear maps if there is no such core."""
    shape = descent.shape
    shards, size = descent.gradients.shape
    is_core = j < shape.cores
    first = shape.cores_at + j * shape.core_size if is_core else 0
    count = shape.core_size if is_core else shape.cores_at
    numbers, gradient, means = at(descent.numbers, first), at(descent.gradients, first), at(descent.averages, first)
    for shard in range(1, shards):
        for i in range(0, count, LANES):
            store(gradient, i, load(gradient, i) + load(gradient, shard * size + i))
    at_zero = at(descent.at_zero, 0)
    if is_core:
        _through_pinning(gradient, count, at_zero, shape.splines)
        _adam(numbers, gradient, means, at(means, size), count, paces[_CORE_PACE])
        _smooth_and_pin(numbers, count, at_zero, shape.splines, at(descent.identity, 0), paces[_SMOOTHING_PACE])
    else:
        maps = 0, shape.inward_at, shape.outward_at, shape.cores_at
        for part in range(3):
            i, count = maps[part], maps[part + 1] - maps[part]
            _adam(at(numbers, i), at(gradient, i), at(means, i), at(means, size + i), count, paces[_FLAT_PACE])


@kernel(inner=True)
def _through_pinning(gradient: Pointer, count: int, at_zero: Pointer, n: int) -> None:
    """The cores are C(y) - C(0) + I, so a gradient loses its part along C(0)."""
    for start in range(0, count, n * LANES):
        fibre, total = at(gradient, start), spread(0.0)
        for i in range(n):
            total = total + load(fibre, i * LANES)
        for i in range(n):
            store(fibre, i * LANES, load(fibre, i * LANES) - repeat(at_zero, i) * total)


@kernel(inner=True)
def _adam(numbers: Pointer, gradient: Pointer, means: Pointer, squares: Pointer, count: int, pace: float) -> None:
    total = spread(0.0)
    for i in range(0, count, LANES):
        slope = load(gradient, i)
        square = load(squares, i) * _MEMORY + fused(slope, slope, spread(_TINY)) * (1 - _MEMORY)
        store(squares, i, square)
        total = total + square
    floor = spread(_FLOOR**2 * summed(total) / count)
    for i in range(0, count, LANES):
        mean = load(means, i) * _MOMENTUM + load(gradient, i) * (1 - _MOMENTUM)
        mean = (mean + _TINY) - _TINY  # exactly zero, once it is that small
        store(means, i, mean)
        store(numbers, i, load(numbers, i) - mean * pace / root(load(squares, i) + floor))


@kernel(inner=True)
def _smooth_and_pin(core: Pointer, count: int, at_zero: Pointer, n: int, identity: Pointer, amount: float) -> None:
    for start in range(0, count // n, LANES):
        fibre = at(core, start * n)
        before, here = load(fibre, 0), load(fibre, LANES)
        for i in range(2 * LANES, n * LANES, LANES):
            after = load(fibre, i)
            bend = (before + after - here * 2.0) * amount
            store(fibre, i - 2 * LANES, before - bend)
            before = here + bend * 2.0
            here = after - bend
        store(fibre, (n - 2) * LANES, before)
        store(fibre, (n - 1) * LANES, here)
        offset = load(identity, start)
        for i in range(n):
            offset = offset - repeat(at_zero, i) * load(fibre, i * LANES)
        for i in range(0, n * LANES, LANES):
            store(fibre, i, load(fibre, i) + offset)
