"""One fit from end to end: the store, the cluster, the synthesis with its verdict, and the saved run."""

from __future__ import annotations

import hashlib
import json
import logging
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, cast

import ttgc
from ttgc.errors import InputError, located
from ttgc.evaluation.margins import longest_sample_time
from ttgc.evaluation.path_source import Purpose
from ttgc.evaluation.starts import Starts, Use
from ttgc.model.problem import Problem
from ttgc.reading.loading import load_problem
from ttgc.runtime.arrays import Array
from ttgc.synthesis.kind import Kind
from ttgc.synthesis.options import LOOP_SETTINGS, SynthesisOptions
from ttgc.synthesis.result import Synthesis
from ttgc.synthesis.synthesize import Synthesiser, given_starts
from ttgc.work.sampling import Sampler
from ttgc_flows.fitting.journal import RunJournal
from ttgc_flows.fitting.precompiling import compiling_ahead
from ttgc_flows.fitting.progress import Progress
from ttgc_flows.fitting.services import Services
from ttgc_flows.fitting.stored_paths import stock_of
from ttgc_flows.fitting.summary import Summary, box_check, check_of, facts, outcome_of
from ttgc_flows.orchestration.runner import Ending, Outcome
from ttgc_flows.orchestration.waiting import telling
from ttgc_storage.checkpoints import Checkpoints
from ttgc_storage.controllers import CONTROLLER, drop_replaced, save_controller

TIMING = ("sample_time", "delay")  # settings that belong to the problem
_log = logging.getLogger("ttgc")


@dataclass(frozen=True)
class FitJob:
    """A fit whose input has been checked. `sampler` is that of single points.

    `stored` is "only" for no solver, or "first" to try the store alone first.
    """

    problem: Problem
    options: SynthesisOptions
    sampler: Sampler
    stored: str = ""
    starts: Array | None = None
    given: Mapping[str, Any] = field(default_factory=dict)  # the settings that the user named
    timing: Mapping[str, float] = field(default_factory=dict)  # those of them that changed the problem

    @staticmethod
    def prepare(source: str, parameters: Mapping[str, Any], settings: Mapping[str, Any], stored: str = "") -> FitJob:
        # Flags are checked alone first, so that their faults are not blamed on the file. Cross admits any rank.
        given = {key: value for key, value in settings.items() if value is not None}
        timing = {key: given.pop(key) for key in TIMING if key in given}
        needs_box = given.keys() & {"rank", "truncation"} or given.get("verdict_starts") == 0
        SynthesisOptions.parse({"method": "cross"} | given if needs_box else given)
        with telling(f"Reading {source}, and solving for its LQR"):
            problem = load_problem(source, parameters, **timing)
        with located(source, ", "):
            options = SynthesisOptions.for_problem(problem, given)
            sampler = options.build_sampler(problem)
        starts = given_starts(problem, options)
        drawn = Starts(problem, starts)
        with located(source, ", "):
            drawn(Use.VERDICT, 1, 0)
        return FitJob(problem, options, sampler, stored, starts, given, timing)

    def as_box_fit(self) -> FitJob:
        """For a store of single samples."""
        options = SynthesisOptions.for_problem(self.problem, self.given, box=True)
        return replace(self, options=options, sampler=options.build_sampler(self.problem))

    @staticmethod
    def of_paper(source: str, parameters: Mapping[str, Any], settings: Mapping[str, Any]) -> FitJob:
        """A box fit without a verdict."""
        return FitJob.prepare(source, parameters, {"method": "auto", "verdict_starts": 0} | dict(settings))

    @property
    def identity(self) -> str:
        """A hash of all that decides the controller. That of a box fit is as in the first release."""
        problem, options, fingerprint = self.problem, self.options, self.sampler.fingerprint  # type: ignore[attr-defined]
        parts: list[Any] = [fingerprint, problem.states, problem.controls]
        parts += [problem.lower.tolist(), problem.upper.tolist()]
        parts.append(options.model_dump(mode="json", exclude=set(LOOP_SETTINGS)))
        if options.asks_for != "box" or options.verdict_starts or self.starts is not None:
            parts += [options.asks_for, options.gap, options.max_paths, options.verdict_starts]
            parts += [None if self.starts is None else hashlib.sha256(self.starts.tobytes()).hexdigest()]
            parts += [problem.family.lower.tolist(), problem.family.upper.tolist()] if problem.family else []
        parts += [] if options.shrink else ["large"]
        parts += [self.stored] if self.stored and options.asks_for != "box" else []
        parts += [problem.line_digest] if problem.line_digest != problem.digest else []
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    def run(self, out: Path, services: Services, label: str = "", *, home: Path | None = None) -> Summary:
        """Run as a flow, save the controller in `out`, and return the summary. Checkpoints go to `home`, or `out`."""
        described = {"problem": self.problem.name, "out": out} | self.described()
        run = _Run(self, out, services, Checkpoints(home or out, self.identity, self.problem))
        name = self.problem.name
        return services.runner.flow("fit", label or name, described, run, problems=[name], outcome=_outcome)

    def described(self) -> dict[str, Any]:
        given = self.options.model_dump(mode="json", exclude_unset=True)
        if isinstance(given.get("starts"), list):
            given["starts"] = f"{len(given['starts'])} states"
        return {"parameters": self.problem.to_record()["parameters"], "settings": given | dict(self.timing)}


def _outcome(summary: Summary) -> Outcome:
    said = dict(facts(summary, table=False))
    message = said["result"] + (f" Verdict: {said['verdict']}" if "verdict" in said else "")
    return Outcome(Ending.MET if summary["converged"] else Ending.MISSED, message)


@dataclass
class _Run:
    job: FitJob
    out: Path
    services: Services
    checkpoints: Checkpoints
    began: float = 0.0

    def __call__(self) -> Summary:
        self.began = time.perf_counter()
        with closing(self.services.progress()) as progress, compiling_ahead(self.job.problem, self.job.options):
            result = self._synthesise(progress)
        job = self.job
        summary = self._summary(result, progress)
        progress.run("save", partial(save_controller, result.controller, self.out, summary))
        drop_replaced(self.out)
        self.checkpoints.drop_others()
        progress.finish()
        self.services.runner.publish(
            f"fit-{job.problem.name}", f"Fit of {job.problem.name}", facts(summary, table=False)
        )
        summary["controller"], summary["store"] = str(self.out / CONTROLLER), self.services.stores[0].location
        return summary

    def _synthesise(self, progress: Progress) -> Synthesis:
        job = self.job
        services = self.services
        summarise = partial(self._summary, progress=progress)
        fitting = Synthesiser(
            job.problem,
            job.options,
            job.starts,
            layers=lambda sampler: progress.watch(services.cached(sampler)),
            path_layers=lambda request: progress.watch(services.cached_paths(request), request.purpose),
            monitor=progress,
            labour=services.labour(),
            journal=RunJournal(
                self.out,
                job.identity,
                self.checkpoints,
                summarise,
                retries=bool(job.stored),
                fits=services.cluster.executor.fits,
            ),
            stock=stock_of(services, job.problem, job.sampler, progress, only=job.stored == "only")
            if job.stored
            else None,
        )
        if fitting.journal.resumed or fitting.choice.kind != Kind.BOX:
            return fitting.run()
        if job.stored:
            self.job = job.as_box_fit()
        return self._box_fit(replace(fitting, options=self.job.options), progress)

    def _box_fit(self, fitting: Synthesiser, progress: Progress) -> Synthesis:
        job = self.job
        cache = progress.watch(self.services.cached(job.sampler))
        if job.stored:
            try:
                result = fitting.box_fit(
                    progress.run("read the store", partial(cache.everything, job.problem.dimension))
                )
                if result.converged or job.stored == "only":
                    return fitting.judged_box_fit(result)
            except InputError:
                if job.stored == "only":
                    raise
            _log.info("The stored samples do not reach the tolerance by themselves; sampling as usual.")
            cache.cached = 0
        return fitting.judged_box_fit(fitting.box_fit(cache))

    def _summary(self, result: Synthesis, progress: Progress) -> Summary:
        job = self.job
        if result.paths:
            sampler, solved, check = "paths", progress.counts(Purpose.FIT)[0], check_of(result.verdict)
        else:
            sampler, solved = getattr(job.sampler, "settings", {}).get("sampler", "sdre"), progress.counts(None)[0]
            check = progress.run("closed-loop check", partial(box_check, result.controller))
        summary = {"problem": job.problem.name, **job.described(), "identity": job.identity, **outcome_of(result)}
        summary |= {"sampler": sampler, "tol": job.options.tol, "gap": job.options.gap}
        summary |= {"solved": solved, "cached": max(result.samples - solved, 0), **check}
        summary |= result.verdict.summary() if result.verdict else {}
        if result.verdict and not job.problem.sample_time:
            search = partial(longest_sample_time, result.verdict, result.controller, job.options.gap, quick=True)
            summary["max_sample_time"] = self.services.labour().do(search)
        summary |= {"seconds": round(time.perf_counter() - self.began, 3), "version": ttgc.__version__}
        return cast("Summary", summary)
