"""Size a law's safety filter: its steps, how far it looks ahead, and where it need not look at all."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import casadi as ca
import numpy as np

from ttgc.control.filter.safety import SafetyFilter, half_widths, limits_of, symbols_of
from ttgc.control.filter.survey import survey
from ttgc.control.loop_law import LoopLaw
from ttgc.kernels.plant import compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.symbolic.tape import Tape

# The samples in each stage, from the usual look-ahead to the longest.
_SPANS = (1, 1), (1, 1, 1, 1), (1, 1, 1, 1, 2, 2), (1, 1, 2, 2, 2, 4, 4), (1, 1, 2, 4, 4, 4, 8, 8)
_MOST_UNKNOWNS = 48  # of the quadratic program, beyond the usual look-ahead
_STEPS = 1, 2, 3, 4, 6, 8
_FINE_STEPS = 32
_STABLE = 2.0  # the longest step, in the plant's fastest time constant
_STIFF_STEPS = 4
_ACCURATE = 0.15  # of the margin
_NEAR = 0.3  # peaks count if they are within this much of a limit, in rooms
_POINTS = 1500
_NEAREST_POINTS = 20  # to each limit
_SURVEYED = 4000  # points
_FARTHEST = 1.0  # the root mean square of their offsets at most, in half-widths
_CAUTION = 1.5  # times the largest rise that was seen


def first_filter(problem: Problem, steps: int = 1) -> SafetyFilter | None:
    """With the usual look-ahead, and at least so many steps in a sample."""
    if not problem.is_constrained:
        return None
    safety = SafetyFilter.of_controls(problem)
    if not problem.has_margin:
        return safety
    safety = _with_model(problem, safety)
    return replace(safety, steps=max(safety.steps, steps))


def design_filter(problem: Problem, paths: Paths) -> SafetyFilter | None:
    """The first filter, in as few steps as predict the peaks well on the states of the paths. One sample may do."""
    safety = first_filter(problem)
    if safety is None or not problem.has_margin or problem.loop.discrete:
        return safety
    states, p = paths.take(paths.solved).nodes
    controls = paths.controls[paths.solved].reshape(len(p), len(problem.controls))
    now = problem.excesses(states[:, : problem.dimension], controls, p)[:, limits_of(problem).hard :]
    rows = np.argsort(-now.max(axis=1), kind="stable")[:_POINTS]

    def peaks(steps: int) -> Array:
        found = sample_peaks(problem, states[rows], p[rows], steps)(controls[rows])[:, limits_of(problem).hard :]
        return np.asarray(np.fmax(found, now[rows]))

    true = peaks(_FINE_STEPS)
    for steps in (max(each, safety.steps) for each in _STEPS):
        if np.abs(peaks(steps) - true)[np.abs(true) < _NEAR].max(initial=0) <= _ACCURATE * problem.numbers.margin:
            break
    is_direct = _acts_at_once(problem, safety.hold, steps, states, p, controls)
    return replace(safety, steps=steps, spans=np.ones(1) if is_direct else safety.spans)


def _acts_at_once(problem: Problem, hold: float, steps: int, states: Array, p: Array, controls: Array) -> bool:
    """Whether one control can move each limit that the paths come near by a whole room within a sample.

    Such a limit is much like one on the controls themselves, and a second sample shows nothing new of it.
    """
    excesses = problem.excesses(states[:, : problem.dimension], controls, p)
    pressed = [row for row in range(limits_of(problem).hard, excesses.shape[1]) if (excesses[:, row] > -_NEAR).any()]
    moves = np.diag(np.minimum(np.ptp(problem.control_box, axis=0) / 2, problem.numbers.rate_limits * hold))
    for row in pressed:
        nearest = np.argsort(-excesses[:, row], kind="stable")[:_NEAREST_POINTS]
        peaks = sample_peaks(problem, states[nearest], p[nearest], steps)
        moved = [peaks(np.clip(controls[nearest] + move, *problem.control_box))[:, row] for move in (*moves, *-moves)]
        if not (np.ptp(moved, axis=0) > 1).all():
            return False
    return bool(pressed)


def sample_peaks(problem: Problem, states: Array, p: Array, steps: int = _STIFF_STEPS) -> Callable[[Array], Array]:
    """From controls (N, m) at these states of the loop to each constraint's worst excess (N, c) while they act."""
    hard = limits_of(problem).hard
    fields = None
    if (safety := first_filter(problem, 1 if problem.loop.discrete else steps)) and problem.has_margin:
        fields = replace(LoopLaw.lqr(problem), safety=replace(safety, spans=np.ones(1))).fields()

    def peaks(controls: Array) -> Array:
        excesses = problem.excesses(states[:, : problem.dimension], controls, p)
        if fields:
            excesses[:, hard:] = survey(problem, fields, states, p, controls)[1]
        return excesses

    return peaks


def longer(law: LoopLaw) -> Iterator[LoopLaw]:
    """The same law with each longer look-ahead, the shortest first."""
    if isinstance(safety := law.safety, SafetyFilter):
        for spans in _SPANS:
            if sum(spans) > safety.spans.sum() > 0 and len(spans) * len(safety.weights) <= _MOST_UNKNOWNS:
                yield replace(law, safety=replace(safety, spans=np.array(spans, float), reach=None))


def gated(law: LoopLaw) -> LoopLaw:
    """With the most that its policy lets each excess rise within the look-ahead, so that the filter can skip it."""
    problem, safety = law.problem, law.safety
    if not isinstance(safety, SafetyFilter) or not len(safety.spans):
        return law
    random = np.random.default_rng(0)
    farthest = _FARTHEST * np.sqrt(problem.order)
    axes = np.eye(problem.order)
    directions = np.vstack([axes, -axes, random.normal(size=(_SURVEYED, problem.order))])
    sizes = farthest * random.uniform(0.02, 1.0, len(directions))
    offsets = directions * (sizes / np.linalg.norm(directions, axis=1))[:, None] * half_widths(problem)
    p = np.empty((len(sizes), 0))
    if family := problem.family:
        p = random.uniform(family.lower, family.upper, (len(sizes), len(family.names)))
    rest = problem.rest_at(p)
    states = np.hstack([rest.equilibrium, rest.holding])[:, : problem.order] + offsets
    now, peaks = survey(problem, law.fields(), states, p)
    rises = np.nan_to_num((np.minimum(peaks, 0.0) - now) / sizes[:, None], nan=0.0, neginf=0.0)
    reach = np.r_[np.zeros(limits_of(problem).hard), _CAUTION * rises.max(axis=0, initial=0.0)]
    return replace(law, safety=replace(safety, reach=reach, farthest=float(farthest)))


def _with_model(problem: Problem, safety: SafetyFilter) -> SafetyFilter:
    """With the fewest steps that are stable. Where those would be too many, the quickest modes are slowed down."""
    point = ca.vertcat(*symbols_of(problem))
    f = (problem.family.dynamics if problem.family else problem.dynamics_tape).expression(point)
    speed = 0.0 if problem.loop.discrete else compiled(problem).speeds[0]
    steps = max(1, int(np.ceil(speed * safety.hold / _STABLE)))
    if steps > _STEPS[-1]:
        steps = _STIFF_STEPS
        A = safety.hold / steps * problem.linearisation[0]
        resolvent = np.linalg.inv(np.eye(len(A)) - A)
        f = ca.DM(resolvent @ resolvent @ (np.eye(len(A)) - 2 * A)) @ f
    return replace(safety, dynamics=Tape.record(point, ca.densify(f)), steps=steps, spans=np.array(_SPANS[0], float))
