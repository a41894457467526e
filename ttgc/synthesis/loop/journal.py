"""Take a closed-loop fit from its last record to its end."""

from functools import partial

from ttgc.control.controller import Controller
from ttgc.evaluation.labour import Labour
from ttgc.synthesis.loop.outcome import outcome
from ttgc.synthesis.loop.plan import LoopFit
from ttgc.synthesis.loop.state import FitState, Phase
from ttgc.synthesis.result import Synthesis


class Journal:
    """What outlasts a fit's process. This one keeps nothing."""

    resumed: FitState | None = None  # the last state that an earlier process recorded
    incumbent: Controller | None = None  # one that it kept, from a later step than that

    def wants_controller(self) -> bool:
        return False

    def record(self, state: FitState) -> None:
        """Called after each step."""

    def keep(self, result: Synthesis) -> None:
        """Called with a controller that is better than the one kept before, when it wants one."""


def finish(fit: LoopFit, state: FitState, journal: Journal, labour: Labour, gap: float) -> Synthesis:
    """An incumbent stays until a round does as well. If none does, it gets the verdict."""
    incumbent = journal.incumbent
    kept = None
    while state.phase != Phase.DONE:
        state = fit.step(state)
        if incumbent and state.phase != Phase.DONE:
            if (rivalled := fit.with_rival(state, incumbent)) is None:
                incumbent = None
            elif state.phase == Phase.VERDICT:
                state = rivalled
        journal.record(state)
        is_news = incumbent is None and state.best.controller is not kept
        if is_news and journal.wants_controller() and state.phase != Phase.DONE:
            kept = state.best.controller
            journal.keep(labour.do(partial(outcome, state.without_trainer(), gap)))
    return labour.do(partial(outcome, state, gap))
