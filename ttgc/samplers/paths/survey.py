"""What would lead Newton's method to a poor path: kinks, and holes in what is allowed."""

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, box_points
from ttgc.symbolic.smoothing import has_kinks, rounded_off

_PROBES = 128
_REACHES = 1, 4, 16  # times the domain; paths and their guesses go far beyond it
_LINE_POINTS = 601
_SEEDS, _SWEEPS = 4, 2  # of the search for a constraint's worst point


class Hole(NamedTuple):
    """Along one axis of [x | u], a constraint holds on both sides of a stretch where it does not."""

    row: int
    axis: int
    low: float
    high: float


class Survey(NamedTuple):
    has_kinks: bool
    has_kinks_in_controls: bool
    holes: tuple[Hole, ...]  # at the default parameters


def survey(problem: Problem) -> Survey:
    return _survey(_Known(problem))


class _Known:
    """A problem as a key, since a worker gets a new copy of it with each round."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._key = problem.digest, problem.lower.tobytes(), problem.upper.tobytes(), problem.defaults.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Known) and self._key == other._key


@lru_cache(64)
def _survey(known: _Known) -> Survey:
    problem = known.problem
    is_kinked = _has_kinks(problem, 0)
    in_controls = is_kinked and _has_kinks(problem, problem.dimension)
    return Survey(is_kinked, in_controls, _holes(problem, problem.defaults) if problem.is_constrained else ())


def _box(problem: Problem, reach: float) -> Array:
    """(2, d + m + q), about the domain's middle. The controls stay in their bounds."""
    box = np.hstack([[problem.lower, problem.upper], problem.control_box])
    box = box.mean(axis=0) + reach * (box - box.mean(axis=0))
    box[:, problem.dimension :] = np.clip(box[:, problem.dimension :], *problem.control_bounds.T)
    return np.hstack([box, [problem.family.lower, problem.family.upper]]) if problem.family else np.asarray(box)


def _has_kinks(problem: Problem, first: int) -> bool:
    """In the entries of [x | u] from the `first` on."""
    family = problem.family
    tapes = [family.dynamics, family.extra] if family else [problem.dynamics_tape, problem.extra_tape]
    probes = np.vstack([box_points(box[0], box[1], _PROBES, 24) for box in (_box(problem, each) for each in _REACHES)])
    if problem.constraints and problem.is_constrained:  # their norms are always rounded off
        tapes.append(rounded_off(problem.constraints.tape, probes[:_PROBES], 0.1))
    # A norm has its corner at the equilibrium, or where the controls are off.
    corners = np.array(
        [np.r_[problem.equilibrium, u, problem.defaults] for u in (problem.holding, 0 * problem.holding)]
    )
    size = problem.dimension + len(problem.controls)
    return any(has_kinks(tape, slice(first, size), probes, corners) for tape in tapes if tape)


def holes_at(problem: Problem, p: Array) -> tuple[Hole, ...]:
    assert problem.constraints
    moves = max(problem.constraints.tape.inputs) >= problem.dimension + len(problem.controls)
    return _holes(problem, p) if moves else survey(problem).holes


def _holes(problem: Problem, p: Array) -> tuple[Hole, ...]:
    """Each constraint's worst point is sought axis by axis, and the lines through it are looked along."""
    assert problem.constraints
    tape, size = problem.constraints.tape, problem.dimension + len(problem.controls)
    box, wider = _box(problem, 1), _box(problem, 1.5)
    probes = box_points(box[0], box[1], _PROBES, 25)
    probes[:, size:] = p
    values = np.nan_to_num(tape(probes)[:, :, 0], nan=-np.inf)
    holes = {}
    for row, axes in enumerate(_curved_axes(problem)):
        for point in probes[np.argsort(-values[:, row])[:_SEEDS]]:
            for axis in axes * _SWEEPS:
                line = np.tile(point, (_LINE_POINTS, 1))
                line[:, axis] = np.linspace(wider[0, axis], wider[1, axis], _LINE_POINTS)
                along = np.nan_to_num(tape(line)[:, row, 0], nan=-np.inf)
                is_allowed = (along <= 0) & np.isfinite(along)
                allowed = np.flatnonzero(is_allowed)
                for number, gap in enumerate(np.flatnonzero(np.diff(allowed) > 1)):
                    low, high = line[allowed[gap : gap + 2], axis]
                    holes[row, axis, number] = Hole(row, axis, float(low), float(high))
                point[axis] = line[np.argmax(along), axis]
    return tuple(holes.values())


def _curved_axes(problem: Problem) -> list[list[int]]:
    """For each constraint, the axes along which it is not linear."""
    assert problem.constraints
    size = problem.dimension + len(problem.controls)
    w = ca.SX.sym("w", size + len(problem.varying))
    slopes = ca.jacobian(problem.constraints.tape.expression(w), w[:size])
    axes: list[list[int]] = [[] for _ in range(slopes.shape[0])]
    for row, axis in zip(*slopes.sparsity().get_triplet()):
        axes[row] += [axis] * ca.depends_on(slopes[row, axis], w[axis])
    return axes
