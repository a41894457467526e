"""Which guesses each start gets."""

from __future__ import annotations

import numpy as np

from ttgc.arrays import Array, Indices
from ttgc.kernels.plant import LQR, Derivatives, NativeFeedback, Plant, by_parameters, compiled
from ttgc.model.family import Rest
from ttgc.model.problem import Problem
from ttgc.samplers.paths.collocation.guesses import Found, Guess, Kind, Workspace, improve
from ttgc.samplers.paths.collocation.mesh import HERMITE_SIMPSON, RADAU, Scheme
from ttgc.samplers.paths.hints import NO_HINT, as_traces
from ttgc.samplers.paths.records import POINTS, Layout, Paths

_STIFF = 1000  # the ratio of LQR's time constants from which Radau's scheme comes first
# The length of its trace is what limits a run.
_RUN, _LONG_RUN, _DETOUR = (
    Guess(Kind.RUN.value, 120, 1e4),
    Guess(Kind.RUN.value, 1000, 1e4),
    Guess(Kind.DETOUR.value, 64, 16.0, share=3.0),
)
_SHORT, _LAST = Guess(Kind.DECAY.value, 12, 2.0), Guess(Kind.DECAY.value, 30, 24.0)
_FURTHER = Guess(Kind.DECAY.value, 8, 1.0), Guess(Kind.DECAY.value, 16, 6.0, share=0.0)
_HINT, _LIKE_HINT = Guess(Kind.HINT.value, 2 * POINTS, 0.0), 0.3  # as a share of the hinted cost
_WEAK_LQR = NativeFeedback(0, np.array([0, 15]))  # it can pay to let the plant swing through first
# The less linear a start's problem proves to be, the more guesses it gets. These are ratios of costs.
_LQR_IS_OPTIMAL, _LQR_WILL_DO, _LQR_IS_FAIR = 1.005, 1.05, 1.3  # LQR's run to the best path so far
_HARD = 2.0  # that path to LQR's value z'Pz
_MARGIN = 5e-4  # costs this close are the same optimum
_GUIDED_MARGIN = 2e-3  # a guide's kind of path is kept unless another is clearly cheaper, so that labels agree
_TINY = 1e-6  # nearer the equilibrium than this, in half-widths, rounding would spoil a solve
_BATCH_WORK = 20_000  # starts times states squared in one compiled call, during which Ctrl-C has to wait


def solve_paths(
    problem: Problem, starts: Array, guide: NativeFeedback | None = None, hints: Array | None = None
) -> Paths:
    """The paths from the rows [x | p] of `starts`. The run of the feedback `guide` is the first guess.

    A start whose row of `hints` leads to a path of about the hinted cost gets no other guess.
    """
    layout = Layout.of(problem)
    count = len(starts)
    derivatives = compiled(problem).derivatives
    rest, widths = problem.rest_at(starts[:, layout.states :]), problem.upper - problem.lower
    offsets = problem.offsets(starts[:, : layout.states], rest.equilibrium)
    sizes = np.abs(offsets / widths).max(axis=1, initial=0)
    # So near rest the problem is linear, and its paths differ only in scale.
    shrink = np.minimum(sizes / _TINY, 1)
    offsets = np.where(sizes[:, None] > 0, offsets / np.maximum(shrink, 1e-300)[:, None], _TINY * widths)
    found = Found(
        np.full(count, np.inf), np.zeros((count, POINTS, layout.width)), np.full(count, np.inf), np.zeros(count)
    )
    work, scaled = Workspace.empty(layout.states, layout.controls), offsets / problem.scales
    for plant, rows in by_parameters(problem, starts, _BATCH_WORK):
        if hints is not None:
            rows = _follow_hints(plant, derivatives, work, scaled, rows, hints, found)
        _search(plant, derivatives, work, scaled, rows, guide, found)
    paths = Paths(layout, starts, found.costs, found.records)
    _shrink(paths, np.flatnonzero(paths.solved & (shrink < 1)), shrink, rest)
    return paths


def _follow_hints(
    plant: Plant, derivatives: Derivatives, work: Workspace, starts: Array, rows: Indices, hints: Array, found: Found
) -> Indices:
    """Returns the rows that need other guesses."""
    hinted = rows[hints[rows, 0] != NO_HINT]
    work = work.using(_schemes(plant)[0])._replace(hints=as_traces(hints[hinted], plant))
    improve(plant, derivatives, LQR, work, _HINT, LQR, starts, hinted, _MARGIN, found)
    return rows.compress(~(np.abs(found.costs[rows] - hints[rows, 0]) < _LIKE_HINT * hints[rows, 0]))


def _search(
    plant: Plant,
    derivatives: Derivatives,
    work: Workspace,
    starts: Array,
    rows: np.ndarray,
    guide: NativeFeedback | None,
    found: Found,
) -> None:
    usual, other = map(work.using, _schemes(plant))

    def attempt(
        which: np.ndarray,
        guess: Guess,
        feedback: NativeFeedback = LQR,
        space: Workspace = usual,
        begin: Array = starts,
    ) -> None:
        if len(which):
            margin = _GUIDED_MARGIN if guide else _MARGIN
            improve(plant, derivatives, LQR, space, guess, feedback, begin, which, margin, found)

    def unsolved() -> np.ndarray:
        return rows.compress(np.isinf(found.costs[rows]))

    def within(ratio: float) -> np.ndarray:
        return np.asarray(np.isfinite(found.costs[rows]) & (found.run_costs[rows] <= ratio * found.costs[rows]))

    def hard() -> np.ndarray:
        linear = ((starts[rows] @ plant.P) * starts[rows]).sum(axis=1)
        return np.asarray((found.costs[rows] > _HARD * linear) & ~within(_LQR_WILL_DO))

    if guide:
        attempt(rows, _LONG_RUN, guide)
        attempt(rows, _SHORT)
    else:
        attempt(rows, _RUN)
        attempt(rows[~within(_LQR_IS_FAIR) | hard()], _SHORT)
        for number, guess in enumerate(_FURTHER):
            attempt(rows[hard() & (found.confirmed[rows] < len(_FURTHER) - number)], guess)
    attempt(rows[~within(_LQR_IS_OPTIMAL)], _DETOUR, _WEAK_LQR)
    for angle in np.flatnonzero(plant.turns):  # the other way round
        turned = starts.copy()
        turned[:, angle] -= np.copysign(plant.turns[angle], starts[:, angle])
        for guess in (_SHORT, *_FURTHER):
            attempt(rows[hard() | (np.abs(starts[rows, angle]) > plant.turns[angle] / 4)], guess, begin=turned)
    attempt(unsolved(), _LONG_RUN)
    attempt(unsolved(), _SHORT, space=other)
    for guess in (*_FURTHER, _LAST) if guide else (_LAST,):
        attempt(unsolved(), guess)


def _schemes(plant: Plant) -> tuple[Scheme, Scheme]:
    """The usual one, and the other."""
    return (RADAU, HERMITE_SIMPSON) if plant.slowest > _STIFF * plant.fastest else (HERMITE_SIMPSON, RADAU)


def _shrink(paths: Paths, rows: np.ndarray, factors: Array, rest: Rest) -> None:
    """Scale paths of the linear problem towards rest, in place."""
    for row in rows:
        factor, equilibrium, holding = factors[row], rest.equilibrium[row], rest.holding[row]
        paths.costs[row] *= factor**2
        paths.values[row] *= factor**2
        paths.gradients[row] *= factor
        paths.states[row] = equilibrium + factor * (paths.states[row] - equilibrium)
        paths.controls[row] = paths.demands[row] = holding + factor * (paths.demands[row] - holding)
