"""What a closed-loop fit leaves in its run's folder while it is at work."""

import logging
import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.fit.search import StopReason
from ttgc.synthesis.loop.journal import Journal
from ttgc.synthesis.loop.state import FitState, Phase
from ttgc.synthesis.result import Synthesis
from ttgc_storage.checkpoints import Checkpoints
from ttgc_storage.controllers import CONTROLLER, keep_replaced, load_run, save_controller

_SPARING_SECONDS = 60.0  # between the controllers that a fit among several saves, at least
_SECONDS_PER_FIT = 2.0
_log = logging.getLogger("ttgc")


class RunJournal(Journal):
    """`identity` is that of the fit. With `retries`, a fit that ended short of its gap begins anew.

    The more `fits` the driver steers, the more rarely each saves a controller. Its checkpoints hold them all the same.
    """

    def __init__(
        self,
        out: Path,
        identity: str,
        checkpoints: Checkpoints,
        summarise: Callable[[Synthesis], Mapping[str, Any]],
        *,
        retries: bool,
        fits: int,
    ) -> None:
        self._out = out
        self._checkpoints = checkpoints
        self._summarise = summarise
        self._pause = max(_SPARING_SECONDS, _SECONDS_PER_FIT * fits) if fits > 1 else 0.0
        self._next_save = time.monotonic() + self._pause
        state = checkpoints.load()
        if state and state.phase == Phase.DONE:
            if not retries or state.reason == StopReason.CONVERGED:
                _log.info("This fit has already ended, so its result is taken from its checkpoint.")
                self.resumed = state
                return
            state = None
        if state:
            _log.info("Going on from the checkpoint after round %d.", len(state.rounds))
        self.resumed = state
        controller, saved = _saved(out)
        self._displaces = saved.get("stop_reason") != StopReason.INTERRUPTED
        if saved.get("identity") == identity and saved.get("sampler") == "paths":
            is_finished = "settled" in saved
            is_ahead = is_finished or state is None or len(saved["history"]) > len(state.rounds)
            self.incumbent = controller if is_ahead else None
            self._next_save = math.inf if is_finished else self._next_save

    def wants_controller(self) -> bool:
        return time.monotonic() >= self._next_save

    def record(self, state: FitState) -> None:
        self._checkpoints.save(state)

    def keep(self, result: Synthesis) -> None:
        if self._displaces and (kept := keep_replaced(self._out)):
            _log.info("Until this fit ends, the controller that it replaces is kept as %s.", kept)
        self._displaces = False
        self._next_save = time.monotonic() + self._pause
        save_controller(result.controller, self._out, self._summarise(result))


def _saved(out: Path) -> tuple[Controller | None, Mapping[str, Any]]:
    if (out / CONTROLLER).exists():
        with suppress(InputError):
            return load_run(out)
    return None, {}
