"""Run the cases of an experiment side by side, and only those that have no result yet."""

from __future__ import annotations

import json
import logging
import math
import resource
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.evaluation.wording import percent
from ttgc.runtime.threads import in_background, one_thread
from ttgc_flows.errors import ServiceError, one_line
from ttgc_flows.fitting.job import FitJob
from ttgc_flows.fitting.services import Services
from ttgc_flows.orchestration.runner import Ending, FlowsAsTasks, Outcome, Runner
from ttgc_flows.orchestration.waiting import telling
from ttgc_flows.solving.cluster import Cluster
from ttgc_flows.solving.worker import keep_freed_memory
from ttgc_flows.sweeps.experiment import Case
from ttgc_storage.controllers import load_controller
from ttgc_storage.tables import save_text

Row = dict[str, Any]
Measure = Callable[[Controller], Row]
RESULTS = (
    "converged", "stop_reason", "error", "control_error", "lqr_control_error", "rank", "samples", "solved", "cached",
    "seconds", "stabilised", "cost", "lqr_cost",
    "fitted_to", "paths", "unreachable", "settled", "gap_median", "gap_p90", "gap_max", "lqr_settled", "lqr_gap_p90",
    "kept", "excess_max",
)  # fmt: skip
_OF_SCENARIOS = {
    "scenario_cost": "cost_mean", "lqr_scenario_cost": "lqr_cost_mean", "scenario_offset": "offset_max",
    "scenarios_failed": "failed",
}  # fmt: skip
RESERVED = frozenset([*RESULTS, *_OF_SCENARIOS, "run", "failure"])
_RESULT_FILE = "result.json"
_MANY_CASES = 100  # checking fewer takes no time to speak of
_FITS_PER_SLOT = 1.5
_MOST_SUBFLOWS = 16  # with its tasks, each costs Prefect's server about a second, while slots would idle
_FEWEST_FITS = 4
_MOST_FITS = 1024  # the driver holds the training data of each
_FILES = 16_384
_LOOK_SECONDS = 0.5
_STOP_SECONDS = 3.0
_log = logging.getLogger("ttgc")


@dataclass(frozen=True)
class Work:
    """A checked case. `identity` names its folder, so a changed problem or setting is never taken for done."""

    identity: str
    run: Callable[[Path, Services], Row]
    problem: str = ""  # its name


def fit_work(job: FitJob, label: str, measure: Measure | None = None) -> Work:
    def run(folder: Path, services: Services) -> Row:
        summary: dict[str, Any] = dict(job.run(folder, services, label))
        summary |= {"rank": max(summary["ranks"]), "fitted_to": summary["sampler"]}
        row = {name: summary[name] for name in RESULTS if name in summary}
        if scenarios := summary.get("scenarios"):
            row |= {name: scenarios[key] for name, key in _OF_SCENARIOS.items()}
        return row | (measure(load_controller(folder)) if measure else {})

    return Work(job.identity, run, job.problem.name)


def prepare_fit(case: Case) -> Work:
    return fit_work(FitJob.prepare(case.problem, case.parameters, case.settings), case.label)


@dataclass
class Sweep:
    """Each row holds a case's axes, its folder under `run`, and either its results or its `failure`."""

    cases: Sequence[Case]
    out: Path
    rows: list[Row] = field(default_factory=list)
    missing: dict[str, tuple[Work, list[int]]] = field(default_factory=dict)

    @staticmethod
    def plan(cases: Sequence[Case], out: Path, prepare: Callable[[Case], Work] = prepare_fit) -> Sweep:
        """A fault in some cases fails those alone. A fault in all of them is bad input."""
        sweep = Sweep(cases, out, [dict(case.axes) for case in cases])
        if len(cases) >= _MANY_CASES:
            _log.info("The sweep has %s cases. Checking each before any is fitted.", f"{len(cases):,}")
        number = 0
        with telling(lambda: f"Checked {number:,} of {len(cases):,} cases"):
            for number in range(len(cases)):
                sweep._check(number, prepare)
        if len(sweep.failures) == len(cases):
            raise InputError(sweep.rows[0]["failure"])
        return sweep

    def _check(self, number: int, prepare: Callable[[Case], Work]) -> None:
        row = self.rows[number]
        try:
            work = prepare(self.cases[number])
        except InputError as error:
            row["failure"] = str(error)
            return
        row["run"] = f"runs/{work.identity}"
        if (saved := _saved_result(self.out / row["run"])) is not None:
            row |= saved
        else:
            self.missing.setdefault(row["run"], (work, []))[1].append(number)

    @property
    def failures(self) -> list[tuple[str, str]]:
        return [(case.label, row["failure"]) for case, row in zip(self.cases, self.rows) if "failure" in row]

    @property
    def counts(self) -> dict[str, Any]:
        ran = [self.rows[numbers[0]] for _, numbers in self.missing.values()]
        return {
            "cases": len(self.rows),
            "ran": len(ran),
            "solved": sum(row.get("solved", 0) for row in ran),
            "missed": sum(row.get("converged") is False for row in self.rows),
            "failed": len(self.failures),
        }

    def run(self, name: str, services: Services, parallel: int | None) -> None:
        """Without `parallel`, as many fits run side by side as keep the cluster busy."""

        def work() -> None:
            with one_thread():
                self._run_missing(replace(services, in_sweep=len(self.missing) > 1), parallel)
            services.runner.publish(f"sweep-{name}", f"Sweep {name}", [*self.counts.items(), *self.failures[:50]])
            services.runner.publish_table(f"results-{name}", f"The results of {name}", self._table())

        problems = {work.problem for work, _ in self.missing.values()} - {""}
        settings = {"out": self.out, "cases": len(self.cases)}
        services.runner.flow("sweep", name, settings, work, problems=problems, outcome=lambda _: self._outcome())

    def _table(self) -> list[Row]:
        """Every row has every column."""
        columns = dict.fromkeys(name for row in self.rows for name in row)
        return [columns | row for row in self.rows]

    def _outcome(self) -> Outcome:
        counts = self.counts
        message = (
            f"Of {counts['cases']:,} cases, {counts['missed']:,} missed their target and {counts['failed']:,} failed."
        )
        if self.failures:
            return Outcome(Ending.FAILED, f"{message} The first was {': '.join(self.failures[0])}")
        return Outcome(Ending.MISSED if counts["missed"] else Ending.MET, message)

    def _run_missing(self, services: Services, parallel: int | None) -> None:
        """The threads mostly wait for Dask. They inherit the context, which makes their flows subflows."""
        waiting = deque(self.missing)
        running: dict[Future[Row], str] = {}
        bar = services.runner.progress_bar()
        if len(waiting) > _MOST_SUBFLOWS:
            services = replace(services, runner=FlowsAsTasks(services.runner))
        _allow_many_files()
        keep_freed_memory()
        try:
            while waiting or running:
                width = parallel or _filling(services.cluster)
                services.cluster.executor.fits = min(width, len(waiting) + len(running))
                while waiting and len(running) < width:
                    run = waiting.popleft()
                    running[in_background(partial(self._attempt, run, services))] = run
                done = wait(running, _LOOK_SECONDS, FIRST_COMPLETED).done
                services.runner.check()
                for future in done:
                    run = running.pop(future)
                    count = len(self.missing) - len(waiting) - len(running)
                    self._enter(run, future.result(), count, services.runner)
                    bar(count / len(self.missing), f"{count} of {len(self.missing)} fits")
        except BaseException:
            services.stop.set()
            wait(running, _STOP_SECONDS)
            raise

    def _enter(self, run: str, result: Row, count: int, runner: Runner) -> None:
        for number in self.missing[run][1]:
            self.rows[number] |= result
        said = result.get("failure") or _in_short(result)
        runner.log(line := f"[{count}/{len(self.missing)}] {self.cases[number].label}: {said}")
        _log.info("%s", line)

    def _attempt(self, run: str, services: Services) -> Row:
        try:
            result = self.missing[run][0].run(self.out / run, services)
            save_text(self.out / run / _RESULT_FILE, json.dumps(result, indent=1))
        except Exception as error:
            return {"failure": one_line(error)}
        return result


def _filling(cluster: Cluster) -> int:
    """More fits than slots, since a fit leaves its slot idle while the driver saves its round."""
    with suppress(ServiceError):  # the fits will report it
        return min(max(math.ceil(_FITS_PER_SLOT * cluster.slots()), _FEWEST_FITS), _MOST_FITS)
    return _FEWEST_FITS


def _allow_many_files() -> None:
    """A fit holds a lock file for each batch that it has under way."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, _FILES)), hard))


def _in_short(result: Row) -> str:
    if result.get("fitted_to") != "paths":
        return f"error {result['error']:.1e}, {result['samples']:,} samples"
    gap = "" if result["gap_p90"] is None else f", gap {percent(result['gap_p90'])}"
    cost = "" if result.get("scenario_cost") is None else f", scenarios cost {result['scenario_cost']:.4g}"
    return f"{result['settled']:.1%} settle{gap}{cost}, {result['paths']:,} paths"


def _saved_result(folder: Path) -> Row | None:
    try:
        return dict(json.loads((folder / _RESULT_FILE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
