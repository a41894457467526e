"""What follows a round. These rules are pure: they see the state, the gap, and whether the paths are spent."""

from dataclasses import dataclass, replace

from ttgc.fit.search import StopReason
from ttgc.synthesis.loop.scores import Score
from ttgc.synthesis.loop.state import FitState, Phase

_LEAST_GAIN = 0.05  # of the badness
_PATIENCE = 5  # the fit has stalled after this many rounds without that gain
_STORED_PATIENCE = 3  # the same, for rounds on stored paths
_TOP_UP = 32  # where stored paths fall just short, one path for so many of them is added
_FEWEST_NEW = 8


def after_new_paths(state: FitState, gap: float, *, is_spent: bool, heeds_tail: bool = True) -> FitState:
    state = _with_gain(state)
    is_stalled = state.idle >= _PATIENCE
    if _standing(state).meets(gap):
        if is_stalled or is_spent or _is_polished(state, gap, heeds_tail=heeds_tail):
            return state.stopped(StopReason.CONVERGED)
        return replace(state, phase=Phase.ROUND, polished=state.polished + 1)
    if is_stalled or is_spent:
        return state.stopped(StopReason.GAP_STALLED if is_stalled else StopReason.MAX_PATHS)
    return replace(state, phase=Phase.ROUND)


@dataclass(frozen=True)
class AfterStoredPaths:
    """New paths are solved only once the stored ones have nothing more to teach."""

    full_batch: int  # with which to go on while the gap is far
    when_spent: StopReason

    def __call__(self, state: FitState, gap: float, *, is_spent: bool) -> FitState:
        state = _with_gain(state)
        is_stalled = state.idle >= _STORED_PATIENCE
        is_far = state.latest.score(state.optimal).is_far(gap)
        topping_up = replace(state, phase=Phase.ROUND, batch=top_up(state) // 2, idle=0)
        if _standing(state).meets(gap):
            if is_stalled or _is_polished(state, gap):
                return topping_up.stopped(StopReason.CONVERGED)  # a missed verdict goes on from there
            return replace(state, polished=state.polished + 1)
        if not is_spent and (is_stalled or (state.idle and is_far)):
            return replace(topping_up, batch=self.full_batch) if is_far else topping_up
        return state.stopped(self.when_spent) if is_stalled else state


def top_up(state: FitState) -> int:
    return max(state.stored // _TOP_UP, _FEWEST_NEW)


def _with_gain(state: FitState) -> FitState:
    badness = state.latest.score(state.optimal).badness
    if badness < (1 - _LEAST_GAIN) * state.mark:
        return replace(state, mark=badness, idle=0)
    return replace(state, idle=state.idle + 1)


def _standing(state: FitState) -> Score:
    """LQR is never screened, so the latest round speaks for it."""
    return (state.latest if state.is_lqr_best else state.best).score(state.optimal)


def _is_polished(state: FitState, gap: float, *, heeds_tail: bool = True) -> bool:
    """Once the gap is met, one more round may go to a slow gain at the equilibrium, or to the worst starts."""
    best = _standing(state)
    return state.polished > 0 or not (best.sluggish or (heeds_tail and best.has_tail(gap)))
