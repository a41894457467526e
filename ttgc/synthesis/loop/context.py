"""What the parts of a closed-loop fit share: paths within its limit, and trials of a controller."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ttgc.control.controller import Controller, guide_key
from ttgc.evaluation.evaluator import Evaluator
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.runs import PASSED, kept_costs, optimal_costs, time_allowed
from ttgc.evaluation.verdict import stepping_for
from ttgc.runtime.arrays import Array
from ttgc.samplers.paths.records import Paths
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.scores import Trial
from ttgc.synthesis.loop.state import FitState, Order
from ttgc.synthesis.loop.visits import ROUGH
from ttgc.synthesis.options import SynthesisOptions
from ttgc.work.sampling import row_keys

_RUINOUS = 100.0  # times the dearest optimum; a run that tumbles on beyond that takes longer than all the others
_ROUGHER = 3  # than a verdict's runs; a trial's costs are still right to about a hundredth of the gap


@dataclass(frozen=True)
class Context:
    source: PathSource
    evaluator: Evaluator
    options: SynthesisOptions
    path_limit: int  # 0 for a fit on stored paths alone

    def left(self, state: FitState) -> int:
        return max(self.path_limit - state.paths, 0)

    def order(self, state: FitState, order: Order) -> FitState:
        """Let workers begin on fresh starts, whose paths `collect` will ask for."""
        self.source.prefetch(self.evaluator.monitor, *order)
        return replace(counted(state, order), ordered=order, used_starts=state.used_starts + len(order.starts))

    def collect(self, state: FitState) -> tuple[FitState, Paths]:
        assert state.ordered
        return self._solved(replace(state, ordered=None), state.ordered)

    def solve(self, state: FitState, order: Order) -> tuple[FitState, Paths]:
        return self._solved(counted(state, order), order)

    def _solved(self, state: FitState, order: Order) -> tuple[FitState, Paths]:
        paths = self.source(*order)
        return replace(state, unsolved=state.unsolved + int((~paths.solved).sum())), paths

    def trial(self, controller: Controller, paths: Paths) -> tuple[Trial, Array]:
        """From the paths' starts. Also returns the least cost from each, since a run may show a better optimum."""
        budget = _RUINOUS * paths.costs[paths.solved].max(initial=0) or np.inf
        stepping = stepping_for(_ROUGHER * self.options.gap)._replace(rest=ROUGH.rest)
        run = partial(run_from, controller.problem, controller, stepping=stepping, budget=budget)
        runs = self.evaluator.labour.runs(run, paths.starts, time_allowed(paths))
        trial = Trial(controller, kept_costs(runs), runs.excesses > PASSED)
        return trial, optimal_costs(controller.problem, paths, runs)

    def tried(self, state: FitState, controller: Controller) -> FitState:
        """With `controller` as the latest."""
        trial, least = self.trial(controller, state.held_out)
        return replace(state, latest=trial, optimal=np.minimum(state.optimal, least))


def counted(state: FitState, order: Order) -> FitState:
    guide = guide_key(order.guide).to_bytes(8)
    asked = state.asked.union(key + guide for key in row_keys(order.starts))
    return replace(state, paths=state.paths + len(order.starts), asked=asked)
