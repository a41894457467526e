"""The verdicts of one fit, each on starts of its own."""

from dataclasses import dataclass, field
from functools import partial

from ttgc.control.controller import Controller
from ttgc.evaluation.assess import with_scenarios
from ttgc.evaluation.labour import Labour
from ttgc.evaluation.optima import find_optima, prefetch_optima
from ttgc.evaluation.path_source import PathSource
from ttgc.evaluation.starts import Starts, Use
from ttgc.evaluation.verdict import Verdict, judge, stepping_for
from ttgc.work.progress import Monitor


@dataclass(frozen=True)
class Evaluator:
    """A `draw` is the seed of a verdict's `count` starts."""

    source: PathSource
    starts: Starts
    count: int
    gap: float
    monitor: Monitor
    labour: Labour = field(default_factory=Labour)

    def prefetch(self, draw: int) -> None:
        """The paths do not depend on the controller, so they are solved while the fit leaves workers idle."""
        prefetch_optima(self.source, self.monitor, self.starts(Use.VERDICT, self.count, draw))

    def verdict(self, controller: Controller, draw: int) -> Verdict:
        starts = self.starts(Use.VERDICT, self.count, draw)
        tick = partial(self.monitor.advance, rank=max(controller.ranks))

        def work() -> Verdict:
            runs = partial(judge, self.source, controller, find_optima(self.source, starts), stepping_for(self.gap))
            return self.labour.do_reporting(runs, tick)

        return self.monitor.run("verdict", work)

    def with_scenarios(self, verdict: Verdict, controller: Controller) -> Verdict:
        return self.monitor.run("scenarios", partial(with_scenarios, verdict, self.source, controller))
