"""Round a controller to a smaller rank, and measure what that costs."""

import math
from dataclasses import replace
from functools import singledispatch

import numpy as np

from ttgc.control.box_law import BoxLaw
from ttgc.control.controller import Controller, controls_at, law_of
from ttgc.control.law import Law
from ttgc.control.loop_law import LoopLaw, train_inputs
from ttgc.evaluation.baselines import relative_error
from ttgc.evaluation.starts import Starts, Use, with_parameters
from ttgc.evaluation.windows import starts_along
from ttgc.fit.descent import descend
from ttgc.fit.examples import LABELS, OUTPUTS, Examples
from ttgc.kernels.integration import Stepping
from ttgc.model.preview_lqr import rows_ahead
from ttgc.runtime.arrays import Array, Indices, box_points
from ttgc.runtime.threads import one_thread
from ttgc.simulation.runs import run_from, trace_states
from ttgc.tt.gain import GainTrain
from ttgc.tt.single_lanes import Pointer

_RUNS, _ROWS, _SPENT = 1000, 200, 0.999  # a run's states count until it has spent this share of its cost
_STEPS, _SHARDS, _RATE = 6000, 2, 0.005
_SAMPLE = 2048  # points on which the directions to keep are chosen
_TARGETS, _LOW, _HIGH = range(LABELS, LABELS + 3)


def rounded(controller: Controller, max_rank: int) -> tuple[Controller, float]:
    """The smaller controller, and the relative L2 change of its control: on the box, or where the loop goes."""
    law, states, p = _rounded(law_of(controller), max_rank)
    smaller = Controller(law)
    holding = law.problem.rest_at(p).holding
    return smaller, relative_error(
        controls_at(smaller, states, p) - holding, controls_at(controller, states, p) - holding
    )


@singledispatch
def _rounded(law: Law, max_rank: int) -> tuple[Law, Array, Array]:
    """The smaller law, and the states and parameters on which to compare it."""
    raise NotImplementedError


@_rounded.register
def _rounded_box(law: BoxLaw, max_rank: int) -> tuple[Law, Array, Array]:
    inner = law.inner and law.inner.round(max_rank=max_rank)
    smaller = replace(law, train=law.train.round(max_rank=max_rank), inner=inner)
    return smaller, box_points(law.problem.lower, law.problem.upper, 4000, 24), np.empty((4000, 0))


@_rounded.register
def _rounded_loop(law: LoopLaw, max_rank: int) -> tuple[Law, Array, Array]:
    given = law
    with one_thread():
        if law.control.rank > max_rank:
            law = replace(law, control=_imitation(law, max_rank, *_visited(given, Use.FITTED)))
        return law, *_visited(given, Use.HELD_OUT)[:2]


def _visited(law: LoopLaw, use: Use) -> tuple[Array, Array, Array]:
    """States, parameters and the window's features along the controller's runs."""
    problem, own, rows = law.problem, law.region.trials, []
    starts = Starts(problem)(use, _RUNS, 1) if own is None else with_parameters(problem, own[use % 2 :: 2], use, 1)
    runs = run_from(problem, Controller(law), starts, 0.0, Stepping(1e-3), _ROWS)
    for start, cost, trace, length in zip(starts, runs.costs, runs.traces, runs.lengths):
        steps = np.searchsorted(trace[:length, -1], _SPENT * cost) + 1 if np.isfinite(cost) else 1
        states = trace_states(problem, start, trace[: min(steps, length)])
        rows.append(starts_along(problem, start, states, trace[: len(states), 0]))
    states, tables = np.hsplit(np.vstack(rows), [problem.order])
    signals = tables.reshape(len(states), 1 + max(rows_ahead(problem), default=0), len(problem.varying))
    return states, signals[:, 0], law.features.along(problem, signals, 1)


def _imitation(law: LoopLaw, rank: int, states: Array, p: Array, features: Array) -> GainTrain:
    """Keep the directions that the running product takes most, and then fit the old train's clipped control."""
    inputs, rest, d = train_inputs(law.problem, states, p, features), law.problem.rest_at(p), len(law.control.base)
    given = rest.holding + (np.einsum("pjd,pd->pj", law.schedule(p), inputs[:, :d]) if law.schedule else 0)
    targets = law.controls(states, p, features) - given
    sizes, units = (
        np.sqrt((each**2).mean(axis=0)) + 1e-12 * np.abs(each).max() + 1e-300 for each in (inputs[:, :d], targets)
    )
    train, random = law.control.between(np.diag(sizes), np.diag(1 / units)), np.random.default_rng(0)
    inputs[:, :d] /= sizes
    targets, low, high = (each / units for each in (targets, rest.low - given, rest.high - given))
    rows = np.vstack(train.rows(inputs[random.integers(len(inputs), size=_SAMPLE)]))
    kept = np.linalg.eigh(rows.T @ rows)[1][:, -rank:]
    train = replace(
        train, inward=train.inward @ kept, cores=kept.T @ train.cores @ kept, outward=kept.T @ train.outward
    )
    examples = Examples.of(_clipped_loss, train.base.shape, inputs, np.zeros(len(inputs)), (targets, low, high))
    train = descend(train, examples, steps=_STEPS, shards=_SHARDS, rate=_RATE, random=random)
    return replace(train.between(np.diag(1 / sizes), np.diag(units)), base=law.control.base)


def _clipped_loss(point: Pointer, places: Indices, _: Pointer, outputs: Pointer, __: Pointer) -> float:
    """Quadratic in small errors, and linear in large ones. The gradient passes through the clipping."""
    loss = 0.0
    for j in range(places[OUTPUTS]):
        control = min(max(outputs[j], point[places[_LOW] + j]), point[places[_HIGH] + j])
        error = control - point[places[_TARGETS] + j]
        softening = math.sqrt(1 + error * error)
        outputs[j] = error / softening
        loss += softening - 1
    return loss
