"""Judge a saved controller, with the paths that its run's store already holds."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.evaluation.assess import verdict_on, verdict_starts
from ttgc.evaluation.margins import longest_sample_time
from ttgc.evaluation.path_source import PathRequest, PathSource, Purpose
from ttgc.evaluation.scenario_verdict import ScenarioVerdict, judge_scenarios
from ttgc.evaluation.verdict import GAP, Verdict, default_size
from ttgc.runtime.threads import one_thread
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.scenarios import Scenarios
from ttgc.work.sampling import Solver
from ttgc_flows.orchestration.waiting import telling
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_storage.cache import CachedSampler, ReadingSampler, of_paths
from ttgc_storage.store import STORE_IN_RUN, Store

_WORTH_WORKERS = 200_000  # starts times states squared; less takes no longer than to start them


@dataclass(frozen=True)
class Judge:
    """`summary` is that of the controller's fit, and may be empty. Paths are kept only if a `store` is named."""

    controller: Controller
    summary: Mapping[str, Any]
    run: Path
    where: Mapping[str, Any] | None = None
    store: str | None = None

    @property
    def gap(self) -> float:
        return float(self.summary.get("gap", GAP))

    def verdict(self, starts: Any = None, p: Any = None, conditions: Conditions | None = None) -> Verdict:
        """By default on the starts of the fit's own verdict, and in the problem's own loop."""
        problem = self.controller.problem
        conditions = conditions or Conditions.of(problem)
        count = self.summary.get("starts") or default_size(problem)
        rows, done = verdict_starts(problem, self.controller, count if starts is None else starts, p), [0.0]
        with (
            telling(
                lambda: (
                    f"Judging {len(rows):,} starts: " + (f"{done[-1]:.0%} run" if done[-1] else "solving their paths")
                )
            ),
            self._source(len(rows)) as source,
        ):
            return verdict_on(source, self.controller, rows, self.gap, conditions, done.append)

    def scenario_verdict(self, scenarios: Scenarios, conditions: Conditions) -> ScenarioVerdict:
        with telling(f"Judging {len(scenarios):,} scenarios"), self._source(len(scenarios)) as source, one_thread():
            return judge_scenarios(source, self.controller, scenarios, conditions)

    @contextmanager
    def _source(self, count: int) -> Iterator[PathSource]:
        problem, where, own = self.controller.problem, dict(self.where or {}), list[Store]()
        if (
            all(where.get(key) is None for key in ("workers", "scheduler", "cluster"))
            and count * problem.dimension**2 < _WORTH_WORKERS
        ):
            where["workers"] = 0
        with suppress(InputError):
            own.append(Store(self.run / STORE_IN_RUN))
        with Cluster(ClusterSettings.parse(where)) as cluster:

            def layers(request: PathRequest) -> Solver:
                solver = cluster.sampler(request)
                if self.store:
                    return of_paths(CachedSampler(solver, self.store, read_from=own), request)
                return of_paths(ReadingSampler(solver, own[0]), request) if own else solver

            yield PathSource(problem, Purpose.VERDICT, layers)


def bearable_sample_time(verdict: Verdict, controller: Controller, gap: float) -> float | None:
    """A sampled problem's own, or else the longest at which the verdict holds."""
    return verdict.problem.sample_time or longest_sample_time(verdict, controller, gap)


def sample_time_in_words(verdict: Verdict, longest: float | None, gap: float) -> str:
    problem = verdict.problem
    if problem.sample_time:
        delay = f", and apply its control {problem.delay:g} after the measurement" * bool(problem.delay)
        return f"the controller is made for a sample time of {problem.sample_time:g}. Call it that often{delay}."
    if longest is not None:
        kept = "the verdict holds" if verdict.meets(gap) else "the loop is about as good as the verdict says"
        return (
            f"{kept} up to a sample time of {longest:g}, with the control held between samples and no delay. "
            "For a longer one, fit with --sample-time."
        )
    if not np.isfinite(verdict.gap_max):
        return "no sample time is stated, since some runs fail even in continuous time."
    return "no sample time was found at which the verdict holds. Fit with --sample-time."
