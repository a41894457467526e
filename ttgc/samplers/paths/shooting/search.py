"""Which guesses each start gets."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ttgc.kernels.plant import LQR, CompiledProblem, NativeFeedback, by_parameters, compiled
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices, uniform
from ttgc.samplers.paths.kinks import compiled_softly, sharpen
from ttgc.samplers.paths.newton.interior import CLEARLY_OUTSIDE
from ttgc.samplers.paths.records import TOUCHING, Layout, Paths
from ttgc.samplers.paths.shooting.guesses import Guesser, Guesses
from ttgc.samplers.paths.shooting.integration import Model
from ttgc.samplers.paths.shooting.refinement import KEPT, Found, Workspace, improve
from ttgc.samplers.paths.shooting.schedule import Schedule
from ttgc.samplers.paths.shooting.sides import Sides, on_their_sides
from ttgc.samplers.paths.shooting.stages import Pacing, trace_of
from ttgc.samplers.paths.survey import survey
from ttgc.samplers.paths.units import Scaling

# The less linear a start's problem proves to be, the more guesses it gets. These are ratios of costs.
_LQR_WILL_DO = 1.05  # LQR's run to the best path so far
_NONLINEAR = 1.1  # that path to LQR's value, or the reverse
_DETOUR = 3.0  # a detour's promise to that path
_MARGIN = 5e-4  # costs this close are the same optimum
_GUIDED_MARGIN = 2e-3  # a guide's kind of path is kept unless another is clearly cheaper, so that labels agree
_SIDE_MARGIN = 1e-4  # a switch that is one sample off costs little
_RUN = 60.0  # time constants
_LONG_RUN = 1000.0
_EXCURSIONS = 8
_GROWTH = 0.15  # of the stages' length, per unit of time
_PRESSED_GROWTH = 0.08
_TICKS = 1024  # in LQR's fastest time constant, for continuous time
_UNSTABLE_GROWTH = 1.5  # the logarithm of how much an unstable mode may grow in one stage
_BATCH = 32  # starts in one compiled call, during which Ctrl-C has to wait


def solve_paths(problem: Problem, starts: Array, guide: NativeFeedback | None = None, *, wide: bool = False) -> Paths:
    """The run of `guide` is the first guess. A `wide` search adds random excursions."""
    scaling = Scaling(problem, starts)
    found = Found.nothing(len(starts), Layout.of(problem))
    work = Workspace.of(problem)
    plan = partial(Search.run, guide=guide, wide=wide)
    for _, rows in by_parameters(problem, starts, min(_BATCH * problem.dimension**2, 20_000)):
        table = starts[rows[:1], problem.order :]
        search(problem, table, partial(model_at, problem, table[0]), work, scaling.starts, found, rows, plan)
    paths = scaling.paths(found.costs, found.records)
    found.forgive_rounding(paths)
    return on_their_sides(problem, paths)


def search(
    problem: Problem,
    table: Array,
    model_of: Callable[[CompiledProblem], Model],
    work: Workspace,
    starts: Array,
    found: Found,
    rows: Indices,
    plan: Callable[["Search", Indices], None],
) -> None:
    """Follow the `plan`, for starts under one `table` of signals: with any kinks as they are, and spread out."""
    exact = Search(problem, model_of(compiled(problem)), work, starts, found)
    # A continuous control that rides a kink makes Newton's method fail, and slowly.
    is_last_resort = survey(problem).has_kinks_in_controls and not problem.sample_time
    if not is_last_resort:
        plan(exact, rows)
    if survey(problem).has_kinks:
        own = Found.nothing(len(rows), Layout.of(problem))
        soft = Search(problem, model_of(compiled_softly(problem)), work, starts[rows], own)
        plan(soft, np.arange(len(rows)))
        for number, row in enumerate(rows):
            if soft.sharpen(number) and own.rank(number) < found.rank(row):
                exact.traces[row] = soft.traces[number]
                for part, sharpened in zip(found, own):
                    part[row] = sharpened[number]
    if is_last_resort and np.isinf(found.costs[rows]).any():
        plan(exact, rows[np.isinf(found.costs[rows])])
    if survey(problem).holes:
        exact.try_sides(rows, table)


def model_at(problem: Problem, p: Array, code: CompiledProblem) -> Model:
    """With the varying parameters held at p."""
    plant, limits = code.plant_at(p), code.loop_plant_at(p)
    speed, growth = (0.0, 0.0) if problem.loop.discrete else compiled(problem).speeds
    pacing = Pacing(
        tick=problem.loop.sample_time or plant.fastest / _TICKS,
        delay=problem.loop.delay,
        is_sampled=problem.loop.sample_time > 0,
        is_map=problem.loop.discrete,
        fastest=plant.fastest,
        slowest=plant.slowest,
        speed=speed,
        longest=_UNSTABLE_GROWTH / growth if growth > 0 else np.inf,
        growth=_GROWTH,
        all_implicit=False,
        singles=0,
    )
    return Model(plant, code.derivatives, limits, code.smooth_rows, pacing, Schedule.held(plant, limits))


class Search:
    """For starts with one model."""

    def __init__(self, problem: Problem, model: Model, work: Workspace, starts: Array, found: Found) -> None:
        # Then every local optimum is the best.
        self._is_convex = compiled(problem).is_linear_quadratic and not model.smooth.is_curved
        self._problem = problem
        self._model = self._first_model = model
        self._keeps_traces = any(survey(problem))
        self.traces: dict[int, Array] = {}  # of the best paths
        self._guesser = Guesser(model.plant, model.limits, problem.loop)
        self._work = work
        self._starts = starts
        self._found = found
        self._margin = _MARGIN

    def briefly(self, rows: Indices, *, wide: bool) -> None:
        """Under moving signals the guesses differ little, so a start gets more only if the first fails."""
        self._attempt(rows, self._guesser.run(LQR, self._starts[rows], _RUN)[0])
        self._decay(self._unsolved(rows), 4.0)
        if len(some := rows if wide else self._unsolved(rows)):
            self.run(some, None, wide=False)

    def run(self, rows: Indices, guide: NativeFeedback | None, *, wide: bool) -> None:
        found, starts, plant = self._found, self._starts, self._model.plant
        self._margin = _GUIDED_MARGIN if guide else _MARGIN
        guesses, run_costs = self._guesser.run(guide or LQR, starts[rows], _RUN)
        # A path at a limit needs short stages.
        if self._guesser.has_soft_rows:
            self._attempt(rows[np.isfinite(run_costs)], guesses.take(np.isfinite(run_costs)))
            self._model = self._model._replace(pacing=self._model.pacing._replace(growth=_PRESSED_GROWTH))
            self._attempt(rows[np.isinf(run_costs)], guesses.take(np.isinf(run_costs)))
        else:
            self._attempt(rows, guesses)
        self._decay(self._unsolved(rows), 4.0)
        linear = ((starts[rows] @ self._model.limits.P) * starts[rows]).sum(axis=1)
        is_improvable = (~(run_costs <= _LQR_WILL_DO * found.costs[rows]) | np.isinf(run_costs)) & (not self._is_convex)
        is_nonlinear = (found.costs[rows] > _NONLINEAR * linear) | (linear > _NONLINEAR * found.costs[rows])
        # A path that is pressed against a limit is slow to solve, so with a guide its kind of path will do.
        is_pressed = (
            found.records[rows, 0, -1] > -TOUCHING if self._guesser.has_soft_rows else np.zeros(len(rows), bool)
        )
        is_improvable &= ~(is_pressed & bool(guide)) & ~(found.excesses[rows] > CLEARLY_OUTSIDE) | np.isinf(
            found.costs[rows]
        )
        hard = rows[is_improvable & is_nonlinear]
        self._decay(hard, 4.0, share=0.0)
        self._swing_out(hard, _EXCURSIONS if wide else 0, 4.0)
        if len(some := rows[is_improvable & ~(found.excesses[rows] > 0)]):
            self._attempt(some, self._guesser.detour(0, starts[some], _DETOUR * found.costs[some]))
        for angle in np.flatnonzero(plant.turns):  # the other way round
            some = np.union1d(hard, rows[np.abs(starts[rows, angle]) > plant.turns[angle] / 4])
            turned = starts[some]
            turned[:, angle] -= np.copysign(plant.turns[angle], turned[:, angle])
            self._attempt(some, self._guesser.decay(turned, 2.0))
        # An unstable plant between limits has so many kinds of path that two guesses can agree on a poor one.
        has_many_kinds = self._guesser.has_soft_rows and np.isfinite(self._model.pacing.longest) and not guide
        is_doubtful = (found.confirmed[hard] == 0) | has_many_kinds
        doubtful = hard[is_doubtful & ~(found.excesses[hard] > 0)]
        self._decay(doubtful, 1.0)
        self._swing_out(doubtful, 2 if has_many_kinds else 0, 1.0)
        if len(some := self._unsolved(rows)):
            self._attempt(some, self._guesser.run(LQR, starts[some], _LONG_RUN)[0])
        if not self._model.pacing.is_map:
            self._model = self._model._replace(pacing=self._model.pacing._replace(all_implicit=True))
        self._decay(self._unsolved(rows), 12.0)

    def sharpen(self, row: int) -> bool:
        """For a model with its kinks spread out: put the sharp path in the place of the best one, if there is any."""
        found, model = self._found, self._first_model

        def solve(width: float, resumes: bool) -> float:
            model.schedule.contexts[:, -1] = width
            before = found.costs[row], found.excesses[row]
            found.costs[row] = found.excesses[row] = np.inf
            if self._follow(model, row, self.traces[row], resumes=resumes) is None:
                found.costs[row], found.excesses[row] = before
                return np.inf
            return float(found.costs[row])

        return row in self.traces and sharpen(solve)

    def try_sides(self, rows: Indices, table: Array) -> None:
        model = self._first_model._replace(pacing=self._model.pacing._replace(all_implicit=False))
        sides = Sides(self._problem, table, model.pacing)
        self._margin = _SIDE_MARGIN

        def trial(row: int, guess: Array, singles: int) -> Array | None:
            pacing = model.pacing._replace(singles=max(singles, model.pacing.singles))
            return self._follow(model._replace(pacing=pacing), row, guess)

        for row, decay in zip(rows, self._guesser.decay(self._starts[rows], 4.0).traces):
            is_inside = not self._found.excesses[row]
            sides.improve(self.traces[row] if is_inside else decay, is_inside, partial(trial, row))

    def _follow(self, model: Model, row: int, guess: Array, *, resumes: bool = False) -> Array | None:
        """The path that the guess leads to, if that is the best so far. It has the guess's whole turns."""
        start = self._starts[row].copy()
        for i in np.flatnonzero(turns := model.plant.turns):
            start[i] += turns[i] * np.round((guess[0, 1 + i] - start[i]) / turns[i])
        return self._solve_one(
            model, row, Guesses(start[None], guess[None], np.array([KEPT if resumes else len(guess)]))
        )

    def _solve_one(self, model: Model, row: int, guesses: Guesses) -> Array | None:
        before = self._found.costs[row]
        improve(model, self._work, *guesses, np.array([row]), self._margin, self._found)
        if self._found.costs[row] == before:
            return None
        self.traces[row] = trace_of(self._work.interior.stages, model.pacing, self._found.costs[row])
        return self.traces[row]

    def _unsolved(self, rows: Indices) -> Indices:
        return rows.compress(np.isinf(self._found.costs[rows]))

    def _decay(self, rows: Indices, time_constants: float, share: float = 1.0) -> None:
        if len(rows):
            self._attempt(rows, self._guesser.decay(self._starts[rows], time_constants, share))

    def _swing_out(self, rows: Indices, count: int, time_constants: float) -> None:
        """So many decays with random excursions, in opposite pairs."""
        reach = 3 * self._model.plant.half_widths
        for number in range(count):
            bulge = reach * (2 * uniform(reach.shape, 21, number // 2) - 1) * (-1) ** number
            self._attempt(rows, self._guesser.decay(self._starts[rows], time_constants, bulge=bulge))

    def _attempt(self, rows: Indices, guesses: Guesses) -> None:
        if self._keeps_traces:
            for number in np.flatnonzero(guesses.lengths):
                self._solve_one(self._model, rows[number], guesses.take(np.array([number])))
        elif guesses.lengths.any():
            improve(self._model, self._work, *guesses, rows, self._margin, self._found)
