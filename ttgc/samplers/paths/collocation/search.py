"""Which guesses each start gets."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ttgc.kernels.plant import LQR, Derivatives, NativeFeedback, Plant, by_parameters, compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices, uniform
from ttgc.samplers.paths.collocation.guesses import Found, Guess, Kind, Workspace, improve
from ttgc.samplers.paths.collocation.mesh import HERMITE_SIMPSON, NO_ANCHOR, RADAU
from ttgc.samplers.paths.collocation.survey import is_stiff, sharp_states
from ttgc.samplers.paths.hints import NO_HINT, as_traces, excursions, points_of, traces_through
from ttgc.samplers.paths.kinks import compiled_softly, sharpen
from ttgc.samplers.paths.records import POINTS, Layout, Paths
from ttgc.samplers.paths.survey import survey
from ttgc.samplers.paths.units import Scaling

# A run is limited by the length of its trace and by its reach, and not by its horizon.
_RUN = Guess(Kind.RUN.value, 120, 1e4)
_LONG_RUN = Guess(Kind.RUN.value, 1000, 1e4, reach=np.inf)
_DETOUR = Guess(Kind.DETOUR.value, 64, 16.0, share=6.0)
_SHORT = Guess(Kind.DECAY.value, 12, 2.0)
_FURTHER = Guess(Kind.DECAY.value, 8, 1.0), Guess(Kind.DECAY.value, 16, 6.0, share=0.0)
_LAST = Guess(Kind.DECAY.value, 30, 24.0)
_FINE_DECAY = Guess(Kind.DECAY.value, 48, 5.0)  # for a ripple, which a coarse mesh mistakes for a longer wave
_HINT = Guess(Kind.HINT.value, 2 * POINTS, 0.0)
_KEPT = Guess(Kind.KEPT.value, 0, 0.0)
_LIKE_HINT = 0.3  # as a share of the hinted cost
_WEAK_LQR = NativeFeedback(0, np.array([0, 15]))  # it can pay to let the plant swing through first
# The less linear a start's problem proves to be, the more guesses it gets. These are ratios of costs.
_LQR_IS_OPTIMAL, _LQR_WILL_DO, _LQR_IS_FAIR = 1.005, 1.05, 1.3  # LQR's run to the best path so far
_HARD = 2.0  # that path to LQR's value z'Pz
# And these are values of `nonlinearity` along that path. A nearly linear problem is convex, whatever its limits.
_NEARLY_LINEAR, _NONLINEAR, _VERY_NONLINEAR = 0.02, 0.2, 0.8
_SMALL_PLANT = 12  # up to this many states, runs are so quick that every start gets a detour
_FARTHER = 1.5  # from this many times as far out, a path that gives way first may be the only kind
_MARGIN = 5e-4  # costs this close are the same optimum
_GUIDED_MARGIN = 2e-3  # a guide's kind of path is kept unless another is clearly cheaper, so that labels agree
_MOST_ANCHORS = 2
_BATCH_WORK = 20_000  # starts times states squared in one compiled call, during which Ctrl-C has to wait


class _Coast(NamedTuple):
    gain: int  # in percent of LQR's; a negative one pushes the state out
    time: float  # in time constants


_FALL = _Coast(0, 1.5)
# The wide search gives a start more of these, the more nonlinear it is.
_COASTS = _Coast(0, 4.0), _Coast(15, 4.0)
_NONLINEAR_COASTS = _FALL, _Coast(-30, 1.0)
_OTHER_STARTS, _MORE_OTHER_STARTS = (_FARTHER,), (0.7, 2.2)  # as multiples of the start
_RANDOM_GOALS, _MORE_RANDOM_GOALS = range(1), range(1, 4)  # their seeds
_REACH = 3.0  # the farthest goal, in half-widths from the start
_EXCURSION_TIMES = 0.5, 3.0  # in time constants
_SEED = 23


def solve_paths(
    problem: Problem,
    starts: Array,
    guide: NativeFeedback | None = None,
    hints: Array | None = None,
    *,
    wide: bool = False,
) -> Paths:
    """The paths from the rows [x | p] of `starts`. The run of the feedback `guide` is the first guess.

    A start whose row of `hints` leads to a path of about the hinted cost gets no other guess. A `wide` search
    goes on with guesses that seldom pay, and takes several times as long. No start's path depends on the other starts.
    """
    layout = Layout.of(problem)
    scaling = Scaling(problem, starts)
    derivatives = compiled(problem).derivatives
    anchors = sharp_states(problem)[:_MOST_ANCHORS]
    work = Workspace.empty(layout.states, layout.controls)
    found = Found.nothing(len(starts), layout)
    for plant, rows in by_parameters(problem, starts, _BATCH_WORK):
        search = _Search(plant, derivatives, anchors, work, scaling.starts, found)
        if survey(problem).has_kinks:  # first, since the last resorts are slow at a kink
            _search_softly(problem, starts[rows[0], layout.states :], work, scaling.starts, rows, guide, found)
        unhinted = rows if hints is None else search.follow_hints(rows, hints)
        search.ordinary(unhinted, guide)
        if wide:
            search.wide(rows)
    return scaling.paths(found.costs, found.records)


def _search_softly(
    problem: Problem,
    p: Array,
    work: Workspace,
    starts: Array,
    rows: Indices,
    guide: NativeFeedback | None,
    found: Found,
) -> None:
    """With the kinks spread out at first."""
    code = compiled_softly(problem)
    plant = code.plant_at(p)
    own = Found.nothing(len(rows), Layout.of(problem))
    soft = _Search(plant._replace(context=plant.context.copy()), code.derivatives, (), work, starts[rows], own)
    soft.ordinary(np.arange(len(rows)), guide)
    for number, row in enumerate(rows):
        if soft.sharpen(number):
            for part, sharpened in zip(found, own):
                part[row] = sharpened[number]


class _Search:
    """For the rows of `starts` that have one plant. What is done for a row depends on that row alone."""

    def __init__(
        self,
        plant: Plant,
        derivatives: Derivatives,
        anchors: tuple[int, ...],
        work: Workspace,
        starts: Array,
        found: Found,
    ) -> None:
        self._plant = plant
        self._derivatives = derivatives
        self._starts = starts
        self._found = found
        self._margin = _MARGIN
        self._layout = Layout(len(plant.P), len(plant.low))
        self._sharp = bool(anchors)
        scheme, other_scheme = (RADAU, HERMITE_SIMPSON) if is_stiff(plant) else (HERMITE_SIMPSON, RADAU)
        anchor, *other_anchors = anchors or (NO_ANCHOR,)
        self._usual = work.using(scheme, anchor)
        self._other_scheme = work.using(other_scheme, anchor)
        self._other_anchors = [work.using(scheme, each) for each in other_anchors]
        self._unanchored = [work.using(scheme, NO_ANCHOR)] if anchors else []

    def follow_hints(self, rows: Indices, hints: Array) -> Indices:
        """Returns the rows that need other guesses."""
        hinted = rows[hints[rows, 0] != NO_HINT]
        self._attempt(hinted, _HINT, work=self._usual._replace(hints=as_traces(hints[hinted], self._plant)))
        alike = np.abs(self._found.costs[rows] - hints[rows, 0]) < _LIKE_HINT * hints[rows, 0]
        return rows.compress(~alike)

    def ordinary(self, rows: Indices, guide: NativeFeedback | None) -> None:
        if guide:
            self._margin = _GUIDED_MARGIN
            self._attempt(rows, _LONG_RUN, guide)
            self._attempt(self._beyond(rows, _NEARLY_LINEAR), _SHORT)
        else:
            self._attempt(rows, _RUN)
            self._try_decays(rows)
        for work in self._other_anchors:  # the path may cross a feature of that state instead
            self._attempt(rows, _SHORT, work=work)
        small = self._layout.states <= _SMALL_PLANT
        self._attempt(rows if small else rows[~self._run_within(rows, _LQR_IS_OPTIMAL)], _DETOUR, _WEAK_LQR)
        self._go_the_other_way_round(rows)
        self._try_last_resorts(rows, (*_FURTHER, _LAST) if guide else (_LAST,))

        # Where LQR is lost, or may be, it can be cheaper to give way first than to catch the plant at once.
        suspects = self._solved(self._beyond(rows, _VERY_NONLINEAR))
        if not guide:
            suspects = suspects[np.isinf(self._found.run_costs[suspects])]
        self._coast(suspects, _FALL)
        self._follow_other_start(suspects, _FARTHER)
        if self._sharp:
            self._attempt(suspects, _FINE_DECAY)

    def wide(self, rows: Indices) -> None:
        for coast in _COASTS:
            self._coast(rows, coast)

        nonlinear = self._beyond(rows, _NONLINEAR)
        for coast in _NONLINEAR_COASTS:
            self._coast(nonlinear, coast)
        self._explore(nonlinear, _OTHER_STARTS, _RANDOM_GOALS)

        very_nonlinear = self._beyond(rows, _VERY_NONLINEAR)
        self._explore(very_nonlinear, _MORE_OTHER_STARTS, _MORE_RANDOM_GOALS)
        self._go_by(very_nonlinear, _REACH * self._starts[very_nonlinear], _EXCURSION_TIMES[1])
        if self._sharp:
            for guess in (*_FURTHER, _FINE_DECAY):
                self._attempt(nonlinear, guess)

    def sharpen(self, row: int) -> bool:
        """For a plant with its kinks spread out: put the sharp path in the place of the best one, if there is any."""
        found, rows = self._found, np.array([row])

        def solve(width: float, resumes: bool) -> float:
            self._plant.context[-1] = width
            before, found.costs[row] = found.costs[row], np.inf
            if resumes:
                self._attempt(rows, _KEPT)
            else:
                path = Paths(self._layout, self._starts[rows], found.costs[rows], found.records[rows])
                self._attempt(
                    rows, _HINT, work=self._usual._replace(hints=traces_through(points_of(path), self._plant))
                )
            cost = float(found.costs[row])
            found.costs[row] = cost if cost < np.inf else before
            return cost

        return bool(np.isfinite(found.costs[row])) and sharpen(solve)

    def _try_decays(self, rows: Indices) -> None:
        curved = self._beyond(rows, _NEARLY_LINEAR)
        self._attempt(curved[~self._run_within(curved, _LQR_IS_FAIR) | self._hard(curved)], _SHORT)
        for number, guess in enumerate(_FURTHER):
            curved = self._beyond(rows, _NEARLY_LINEAR)
            unconfirmed = self._found.confirmed[curved] < len(_FURTHER) - number
            self._attempt(curved[self._hard(curved) & unconfirmed], guess)

    def _coast(self, rows: Indices, coast: _Coast) -> None:
        guess = Guess(Kind.COAST.value, _DETOUR.size, coast.time, long_shot=True)
        self._attempt(rows, guess, NativeFeedback(0, np.array([coast.gain])))

    def _explore(self, rows: Indices, multiples: tuple[float, ...], seeds: range) -> None:
        for multiple in multiples:
            self._follow_other_start(rows, multiple)
        shortest, longest = _EXCURSION_TIMES
        for seed in seeds:
            draws = uniform((self._layout.states + 1,), _SEED, seed)
            goals = self._starts[rows] + _REACH * self._plant.half_widths * (2 * draws[1:] - 1)
            self._go_by(rows, goals, shortest * (longest / shortest) ** draws[0])

    def _go_by(self, rows: Indices, goals: Array, time: float) -> None:
        self._follow(rows, excursions(self._starts[rows], goals, time * self._plant.slowest, self._layout.controls))

    def _follow_other_start(self, rows: Indices, multiple: float) -> None:
        """The guess is the path from that `multiple` of the start."""
        if not len(rows):
            return
        starts = multiple * self._starts[rows]
        found = Found.nothing(len(rows), self._layout)
        guess = _SHORT._replace(long_shot=True, is_draft=True)
        improve(self._plant, self._derivatives, LQR, self._usual, guess, LQR, starts, np.arange(len(rows)), 0.0, found)
        paths = Paths(self._layout, starts, found.costs, found.records)
        self._follow(rows[paths.solved], traces_through(points_of(paths)[paths.solved], self._plant))

    def _follow(self, rows: Indices, traces: Array) -> None:
        self._attempt(rows, _HINT._replace(long_shot=True), work=self._usual._replace(hints=traces))

    def _go_the_other_way_round(self, rows: Indices) -> None:
        for angle in np.flatnonzero(self._plant.turns):
            turn = self._plant.turns[angle]
            turned = self._starts.copy()
            turned[:, angle] -= np.copysign(turn, turned[:, angle])
            far_round = np.abs(self._starts[rows, angle]) > turn / 4
            for guess in (_SHORT, *_FURTHER):
                self._attempt(rows[self._hard(rows) | far_round], guess, starts=turned)

    def _try_last_resorts(self, rows: Indices, decays: tuple[Guess, ...]) -> None:
        self._attempt(self._unsolved(rows), _LONG_RUN)
        self._attempt(self._unsolved(rows), _SHORT, work=self._other_scheme)
        for guess in decays:
            self._attempt(self._unsolved(rows), guess)
        for work in self._other_anchors + self._unanchored:
            for guess in (_LONG_RUN, _SHORT, *_FURTHER):
                self._attempt(self._unsolved(rows), guess, work=work)

    def _attempt(
        self,
        rows: Indices,
        guess: Guess,
        feedback: NativeFeedback = LQR,
        *,
        work: Workspace | None = None,
        starts: Array | None = None,
    ) -> None:
        if len(rows):
            work = work or self._usual
            starts = self._starts if starts is None else starts
            improve(self._plant, self._derivatives, LQR, work, guess, feedback, starts, rows, self._margin, self._found)

    def _unsolved(self, rows: Indices) -> Indices:
        return rows.compress(np.isinf(self._found.costs[rows]))

    def _solved(self, rows: Indices) -> Indices:
        return rows.compress(np.isfinite(self._found.costs[rows]))

    def _beyond(self, rows: Indices, nonlinearity: float) -> Indices:
        """Those whose best path is more nonlinear than that, or that have none."""
        return rows.compress(~(self._found.nonlinearity[rows] <= nonlinearity))

    def _run_within(self, rows: Indices, ratio: float) -> np.ndarray:
        costs = self._found.costs[rows]
        return np.asarray(np.isfinite(costs) & (self._found.run_costs[rows] <= ratio * costs))

    def _hard(self, rows: Indices) -> np.ndarray:
        z = self._starts[rows]
        linear = ((z @ self._plant.P) * z).sum(axis=1)
        return np.asarray((self._found.costs[rows] > _HARD * linear) & ~self._run_within(rows, _LQR_WILL_DO))
