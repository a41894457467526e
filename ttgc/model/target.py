"""The target of a set-point that lies on or past a limit, as an expression that takes a fixed time.

The ranges of the varying parameters fall into regions by the limits that the best steady state meets. Each region has a
polynomial, which Newton steps put on the steady states and on those limits. The target is the cheapest lawful one.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.equilibrium import EXACT
from ttgc.model.moving_equilibrium import MOST_NEWTON_STEPS, newton_step, polynomial_through, values_between
from ttgc.model.steady_states import Steady, SteadyStates
from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Tape

_SOLVED, _TESTED = 48, 2000  # values of p: per parameter and round, at which the target is solved for; and tested
_ROUNDS, _BISECTIONS, _BORDERS = 4, 5, 12
_ON_LIMIT = 1e-9  # as a share of its room
_HELD = 1e-4  # a set-point that is missed by so few widths is meant to be held exactly
_SLOP, _PENALTY = 1e-4, 1e3  # the rates and excesses that rounding may leave in single precision, and the price of more


class Target(NamedTuple):
    """The expressions are in p."""

    rest: Any  # [x | u]
    moved: Any  # 0, or 1 + the limit that moved it
    reached: np.ndarray  # the limits that it meets somewhere


def tested_values(ranges: Array) -> Array:
    """`ranges` has the rows defaults, lower and upper."""
    return np.vstack([ranges[0], values_between(ranges[1], ranges[2], _TESTED, 22)]) if ranges.size else ranges[:1]


def nearest_approach(steady: SteadyStates, rest: Any, ranges: Array) -> tuple[Array, Array]:
    """Each limit's largest value at `rest`, an expression in p; and the p where that is."""
    tested = tested_values(ranges)
    values = Tape.record(steady.p, ca.densify(ca.substitute(steady.limits, steady.w, rest)))(tested)[:, :, 0]
    values = np.where(np.isnan(values), -np.inf, values)
    return values.max(axis=0), tested[values.argmax(axis=0)]


def limits_met(steady: SteadyStates, rest: Any, ranges: Array) -> tuple[np.ndarray, np.ndarray]:
    """The limits that `rest` meets or passes somewhere, and those of them that every steady state there lies on."""
    largest, where = nearest_approach(steady, rest, ranges)
    shares, rest_at = largest / steady.rooms, Tape.record(steady.p, ca.densify(rest))
    is_pinned = np.abs(shares) <= _ON_LIMIT
    for row in np.flatnonzero(is_pinned):
        is_pinned[row] = steady.pinned(rest_at(where[row][None]).ravel(), where[row])[row]
    return shares >= -_ON_LIMIT, is_pinned


def target_of(steady: SteadyStates, ranges: Array) -> Target | None:
    """None unless there is one for all of the ranges, and limits are what moves it."""
    kept = np.isfinite(steady.rooms)
    if not (kept.any() and (first := steady.solve(ranges[0], np.zeros_like(kept)) or steady.solve(ranges[0], kept))):
        return None
    kept &= ~steady.pinned(first.w, ranges[0])
    survey, tested, q = _Survey(steady, ranges, kept), tested_values(ranges), ranges.shape[1]
    if not survey.add(np.vstack([ranges[0], values_between(ranges[1], ranges[2], _SOLVED * q, 23)]) if q else tested):
        return None
    for _ in range(_ROUNDS):
        if not all(survey.add(survey.borders()) for _ in range(_BISECTIONS)):
            return None
        regions, solved, values = survey.regions(), survey.solved, survey.values
        dearest = [max(region, key=lambda k: solved[k].cost) for region in regions]
        if not (solved[dearest[-1]].active and all(steady.is_held_back(solved[k], values[k]) for k in dearest)):
            return None
        pieces = [_piece(steady, values[region], [solved[k] for k in region], ranges) for region in regions]
        rest, moved, fault = _cheapest(steady, pieces, kept)
        is_lawful = Tape.record(steady.p, fault)(tested)[:, 0, 0] <= 10 * _SLOP
        if is_lawful.all():
            return Target(rest, moved, np.isin(np.arange(len(kept)), [row for each in solved for row in each.active]))
        if not survey.add(tested[~is_lawful][: _SOLVED * q]):
            break
    return None


class _Survey:
    """The best steady states at the rows `values` of p."""

    def __init__(self, steady: SteadyStates, ranges: Array, kept: np.ndarray) -> None:
        self._steady, self._ranges, self._kept = steady, ranges, kept
        self.values, self.solved = np.empty((0, ranges.shape[1])), list[Steady]()

    def add(self, values: Array) -> bool:
        """Outwards from the defaults, each from its nearest neighbour. False if one has no steady state."""
        for p in values[np.argsort(_distances(values, self._ranges[0], self._ranges), kind="stable")]:
            start = self.solved[int(_distances(self.values, p, self._ranges).argmin())].w if self.solved else None
            if (found := self._steady.solve(p, self._kept, start)) is None:
                return False
            self.values = np.vstack([self.values, p])
            self.solved.append(found)
        return True

    def regions(self) -> list[list[int]]:
        """By the limits that are met, fewest first. A band of set-points that cannot be held has two sides."""
        misses = self._steady.misses(np.array([found.w for found in self.solved]), self.values)
        regions = []
        for active in sorted({found.active for found in self.solved}, key=lambda active: (len(active), active)):
            rows = np.flatnonzero([found.active == active for found in self.solved])
            farthest = misses[rows][np.abs(misses[rows]).max(axis=1).argmax()]
            is_across = misses[rows] @ farthest < -_HELD * np.abs(farthest).max()
            regions += [side.tolist() for side in (rows[~is_across], rows[is_across]) if len(side)]
        return regions

    def borders(self) -> Array:
        """For each two regions, the value halfway between their nearest ones. A thin region may lie there."""
        middles = []
        for one, other in itertools.combinations(self.regions(), 2):
            gaps = np.array([_distances(self.values[other], p, self._ranges) for p in self.values[one]])
            near, far = np.unravel_index(gaps.argmin(), gaps.shape)
            middles.append((gaps.min(), (self.values[one[near]] + self.values[other[far]]) / 2))
        middles.sort(key=lambda each: each[0])
        return np.array([middle for _, middle in middles[:_BORDERS]]).reshape(
            len(middles[:_BORDERS]), self.values.shape[1]
        )


def _distances(values: Array, p: Array, ranges: Array) -> Array:
    return np.asarray((((values - p) / (ranges[2] - ranges[1])) ** 2).sum(axis=1))


def _piece(steady: SteadyStates, values: Array, solved: Sequence[Steady], ranges: Array) -> tuple[Any, int]:
    """The steady state on one region's limits, and the number of the limit that moves it."""
    p, widths, active = steady.p, steady.nominal.widths, list(solved[0].active)
    points = np.array([found.w for found in solved])
    is_held = ~steady.free & (np.abs(steady.misses(points, values)) <= _HELD).all(axis=0)
    is_moved = active and (~steady.free & ~is_held).any()
    number = 1 + int(np.sum([found.prices for found in solved], axis=0).argmax()) if is_moved else 0
    equations = Tape.record(
        ca.vertcat(steady.w, p), ca.vertcat(steady.rates, *(steady.excesses[row] for row in active))
    )
    changes = (points - Tape.record(p, steady.set_point)(values)[:, :, 0]) / widths
    middle = int(_distances(values, values.mean(axis=0), ranges).argmin())
    spans = np.maximum(np.ptp(values, axis=0), (ranges[2] - ranges[1]) / 10)
    for movable in (~is_held, np.ones_like(is_held)):
        guess = polynomial_through(p, values, changes * movable, values[middle], spans / 2, widths)
        rest = steady.set_point + guess
        step = newton_step(equations, np.ones(equations.shape[0]), widths * movable, points[middle], values[middle])
        for _ in range(MOST_NEWTON_STEPS):
            rest = step(rest, p)
            misfit = np.abs(equations(np.hstack([Tape.record(p, rest)(values)[:, :, 0], values]))).max()
            if misfit <= EXACT:
                break
        if misfit <= _SLOP**2:
            break
    return rest, number


def _cheapest(steady: SteadyStates, pieces: Sequence[tuple[Any, int]], kept: np.ndarray) -> tuple[Any, Any, Any]:
    """The chosen piece, its number, and its largest rate or excess. Of equals, the first is chosen."""
    faults = ca.vertcat(ca.fabs(steady.rates), *(steady.excesses[row] for row in np.flatnonzero(kept).tolist()))
    # Unlike a maximum, a sum keeps a NaN.
    fault = ca.sum1((faults > _SLOP) * faults)
    judged = ca.Function("judged", [steady.w, steady.p], [steady.cost + _PENALTY * fault, fault])
    best, chosen = ca.SX(np.inf), None
    for rest, number in pieces:
        merit, fault = judged(rest, steady.p)
        piece, is_better = ca.vertcat(rest, number, fault), merit < best
        chosen = piece if chosen is None else ca.if_else(is_better, piece, chosen)
        best = ca.fmin(merit, best)
    assert chosen is not None
    return chosen[:-2], chosen[-2], chosen[-1]
