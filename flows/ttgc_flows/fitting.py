"""One fit from end to end: the store, the cluster, the synthesis with its verdict, and the saved run."""

from __future__ import annotations

import hashlib
import json
import logging
import time
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, cast

import ttgc
from ttgc.arrays import Array
from ttgc.errors import InputError, located
from ttgc.evaluation.path_source import PathRequest, Purpose
from ttgc.evaluation.starts import Starts
from ttgc.fit.search import StopReason
from ttgc.model.problem import Problem
from ttgc.reading.loading import load_problem
from ttgc.samplers.paths.sampler import PathSampler
from ttgc.sampling import Sampler, Solver
from ttgc.streaming import Streaming
from ttgc.synthesis.kind import Kind
from ttgc.synthesis.options import LOOP_SETTINGS, SynthesisOptions
from ttgc.synthesis.result import Synthesis
from ttgc.synthesis.synthesize import Synthesiser, given_starts
from ttgc_flows.progress import Progress
from ttgc_flows.services import Services
from ttgc_flows.summary import Summary, box_check, check_of, facts, outcome_of
from ttgc_flows.waiting import telling
from ttgc_storage.cache import CachedSampler, ReadingSampler, of_paths
from ttgc_storage.controllers import CONTROLLER, drop_replaced, keep_replaced, load_run, save_controller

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

    @staticmethod
    def prepare(source: str, parameters: Mapping[str, Any], settings: Mapping[str, Any], stored: str = "") -> FitJob:
        # Flags are checked alone first, so that their faults are not blamed on the file. Cross admits any rank.
        given = {key: value for key, value in settings.items() if value is not None}
        needs_box = given.keys() & {"rank", "truncation"} or given.get("verdict_starts") == 0
        SynthesisOptions.parse({"method": "cross"} | given if needs_box else given)
        with telling(f"Reading {source}, and solving for its LQR"):
            problem = load_problem(source, parameters)
        with located(source, ", "):
            options = SynthesisOptions.for_problem(problem, settings, box=bool(stored))
            sampler = options.build_sampler(problem)
        Starts(problem, starts := given_starts(problem, options))
        return FitJob(problem, options, sampler, stored, starts)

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
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]

    def run(self, out: Path, services: Services, label: str = "") -> Summary:
        """Run as a flow, save the controller in `out`, and return the summary."""
        described = {"problem": self.problem.name, "out": out} | self.described()
        return services.runner.flow("fit", label or self.problem.name, described, _Run(self, out, services))

    def described(self) -> dict[str, Any]:
        given = self.options.model_dump(mode="json", exclude_unset=True)
        if isinstance(given.get("starts"), list):
            given["starts"] = f"{len(given['starts'])} states"
        return {"parameters": self.problem.to_record()["parameters"], "settings": given}


class _NoSolver(Streaming):
    def __init__(self, sampler: Solver) -> None:
        self.sampler = sampler

    def stream(self, points: Array) -> NoReturn:
        raise InputError(
            "the store holds optimal paths of this problem and no single samples, so --from-store can only repeat "
            "the fit that made them, with its settings. Leave the flag out; stored paths are reused anyway."
        )


@dataclass
class _Run:
    job: FitJob
    out: Path
    services: Services
    began: float = 0.0

    def __call__(self) -> Summary:
        job, self.began, progress = self.job, time.perf_counter(), self.services.progress()
        keep = None if self._is_rerun() else partial(self._keep, progress)
        fitting = Synthesiser(
            job.problem,
            job.options,
            job.starts,
            layers=lambda sampler: progress.watch(self.services.cached(sampler)),
            path_layers=lambda request: progress.watch(self._cached_paths(request), request.purpose),
            monitor=progress,
            keep=keep,
            only_stored_paths=job.stored == "only" and self._holds_only_paths(),
        )
        with closing(progress):
            result = self._synthesise(fitting, progress)
        summary = self._summary(result, progress)
        progress.run("save", partial(save_controller, result.controller, self.out, summary))
        drop_replaced(self.out)
        progress.finish()
        self.services.runner.publish(f"fit-{job.problem.name}", f"Fit of {job.problem.name}", facts(summary))
        summary["controller"], summary["store"] = str(self.out / CONTROLLER), self.services.stores[0].location
        return summary

    def _is_rerun(self) -> bool:
        """Then the finished controller is better than any round on the way to it."""
        saved = self._saved()
        return saved.get("identity") == self.job.identity and "settled" in saved

    def _saved(self) -> Mapping[str, Any]:
        with suppress(InputError):
            return load_run(self.out)[1] if (self.out / CONTROLLER).exists() else {}
        return {}

    def _keep(self, progress: Progress, result: Synthesis) -> None:
        replaces = len(result.history) == 1 and self._saved().get("stop_reason") != StopReason.INTERRUPTED
        if replaces and (kept := keep_replaced(self.out)):
            _log.info("Until this fit ends, the controller that it replaces is kept as %s.", kept)
        save_controller(result.controller, self.out, self._summary(result, progress))

    def _synthesise(self, fitting: Synthesiser, progress: Progress) -> Synthesis:
        job = self.job
        if fitting.choice.kind != Kind.BOX:
            return fitting.run()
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

    def _holds_only_paths(self) -> bool:
        paths = self.services.cached_paths(PathRequest(PathSampler(self.job.problem), Purpose.FIT))
        return bool(paths.count()) and not self.services.cached(self.job.sampler).count()

    def _cached_paths(self, request: PathRequest) -> CachedSampler:
        if self.job.stored == "only" and request.purpose == Purpose.FIT:
            own, *others = self.services.stores
            return of_paths(ReadingSampler(_NoSolver(request), own, read_from=others), request)
        return self.services.cached_paths(request)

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
        summary |= {"seconds": round(time.perf_counter() - self.began, 3), "version": ttgc.__version__}
        return cast("Summary", summary)
