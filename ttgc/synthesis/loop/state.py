"""All that a closed-loop fit knows between two steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any, NamedTuple

import numpy as np

from ttgc.control.controller import Controller
from ttgc.evaluation.verdict import Verdict
from ttgc.fit.search import StopReason
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.synthesis.loop.scores import Trial
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.tt.gain import GainTrain
from ttgc.work.progress import Step


class Phase(StrEnum):
    """What the next step does."""

    FIRST_ROUND = auto()
    STORED_ROUND = auto()  # on the paths of earlier fits, with no fresh ones
    ROUND = auto()
    VERDICT = auto()
    DONE = auto()


@dataclass(frozen=True)
class Round(Step):
    """`samples` counts paths. `error` is the gap's 90th percentile over the held-out starts that settle."""

    settled: float


class Order(NamedTuple):
    """Paths that have been counted, and perhaps begun, but not collected."""

    starts: Array
    guide: Controller | None = None


@dataclass(frozen=True)
class FitState:
    """A plain value: a step returns a new one, and changes nothing in the old."""

    phase: Phase
    draw: int  # the seed of the next verdict's starts
    held_out: Paths
    optimal: Array  # the least cost that is known from each held-out start
    lqr: Trial
    best: Trial
    latest: Trial
    counterexamples: Paths  # from starts where the latest controller failed
    near: Array  # starts around those from which it failed
    trainer: Trainer | None  # None until there is a path to learn from, and once the fit is done
    random: dict[str, Any]  # the state of the generator that picks states on runs
    held_out_draw: int = 0  # the seed of the held-out starts
    stored: int = 0  # paths of earlier fits that are trained on
    misses: int = 0  # verdicts
    batch: int = 0  # new paths in the latest round
    ordered: Order | None = None  # the next round's fresh paths
    paths: int = 0  # that count towards the limit
    asked: frozenset[bytes] = frozenset()  # their distinct keys
    unsolved: int = 0
    used_starts: int = 0  # fresh ones so far
    rounds: tuple[Round, ...] = ()
    mark: float = np.inf  # the badness after the last real gain
    idle: int = 0  # rounds since then
    polished: int = 0  # rounds spent on the worst starts
    first_tries: tuple[tuple[GainTrain, float], ...] = ()  # small trains on the first paths, and their gaps
    reason: StopReason = StopReason.INTERRUPTED
    verdict: Verdict | None = None

    @property
    def is_lqr_best(self) -> bool:
        return max(self.best.controller.ranks) == 1 and np.array_equal(self.best.costs, self.lqr.costs)

    def stopped(self, reason: StopReason) -> FitState:
        return replace(self, phase=Phase.VERDICT, reason=reason)

    def without_trainer(self) -> FitState:
        """Far smaller, and enough for the result."""
        return replace(self, trainer=None)


def generator(state: dict[str, Any]) -> np.random.Generator:
    random = np.random.default_rng(0)
    random.bit_generator.state = state
    return random
