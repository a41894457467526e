"""One fit from end to end: the store, the cluster, the synthesis, a closed-loop check, and the saved run."""

from __future__ import annotations

import hashlib
import json
import logging
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ttgc
from ttgc.control.controller import Controller, law_of
from ttgc.errors import InputError, located
from ttgc.model.problem import Problem
from ttgc.reading.loading import load_problem
from ttgc.sampling import Sampler
from ttgc.synthesis.assessment import lqr_feedback, random_starts, run_trials
from ttgc.synthesis.box import Synthesis, SynthesisOptions, run_synthesis
from ttgc_flows.progress import Progress
from ttgc_flows.services import Services
from ttgc_flows.waiting import telling
from ttgc_storage.cache import CachedSampler
from ttgc_storage.controllers import CONTROLLER, save_controller

CHECK_STARTS = 8
_log = logging.getLogger("ttgc")


@dataclass(frozen=True)
class FitJob:
    """A fit whose input has been checked. `stored` is "only" for no solver, or "first" to try the store alone first."""

    problem: Problem
    options: SynthesisOptions
    sampler: Sampler
    stored: str = ""

    @staticmethod
    def prepare(source: str, parameters: Mapping[str, Any], settings: Mapping[str, Any], stored: str = "") -> FitJob:
        # Flags are checked alone first, so that their faults are not blamed on the file. Cross admits every setting.
        SynthesisOptions.parse(
            {"method": "cross"} | {key: value for key, value in settings.items() if value is not None}
        )
        with telling(f"Reading {source}, and solving for its LQR"):
            problem = load_problem(source, parameters)
        with located(source, ", "):
            options = SynthesisOptions.for_problem(problem, settings)
            return FitJob(problem, options, options.build_sampler(problem), stored)

    @property
    def identity(self) -> str:
        """A hash of all that decides the controller."""
        problem, fingerprint = self.problem, self.sampler.fingerprint  # type: ignore[attr-defined]
        parts = [fingerprint, problem.states, problem.controls, problem.lower.tolist(), problem.upper.tolist()]
        return hashlib.sha256(json.dumps([*parts, self.options.model_dump(mode="json")]).encode()).hexdigest()[:16]

    def run(self, out: Path, services: Services, label: str = "") -> dict[str, Any]:
        """Run as a flow, save the controller in `out`, and return the summary."""
        described = {"problem": self.problem.name, "out": out} | self._settings()
        return services.runner.flow("fit", label or self.problem.name, described, partial(self._run, out, services))

    def _settings(self) -> dict[str, Any]:
        given = self.options.model_dump(mode="json", exclude_unset=True)
        return {"parameters": self.problem.to_record()["parameters"], "settings": given}

    def _run(self, out: Path, services: Services) -> dict[str, Any]:
        began, cache = time.perf_counter(), services.cached(self.sampler)
        progress = services.progress(cache)
        result = self._synthesise(cache, progress)
        summary = {"problem": self.problem.name, **self._settings(), **_outcome(result), "tol": self.options.tol}
        summary |= {"solved": cache.solved, "cached": result.samples - cache.solved}
        summary |= progress.run("closed-loop check", partial(closed_loop_check, result.controller))
        summary |= {"seconds": round(time.perf_counter() - began, 3), "version": ttgc.__version__}
        progress.run("save", partial(save_controller, result.controller, out, summary))
        progress.finish()
        services.runner.publish(f"fit-{self.problem.name}", f"Fit of {self.problem.name}", facts(summary))
        return summary | {"controller": str(out / CONTROLLER), "store": services.stores[0].location}

    def _synthesise(self, cache: CachedSampler, progress: Progress) -> Synthesis:
        if self.stored:
            try:
                samples = progress.run("read the store", partial(cache.everything, self.problem.dimension))
                result = run_synthesis(self.problem, samples, self.options, progress)
                if result.converged or self.stored == "only":
                    return result
            except InputError:
                if self.stored == "only":
                    raise
            _log.info("The stored samples do not reach the tolerance by themselves; sampling as usual.")
            cache.cached = 0
        return run_synthesis(self.problem, cache, self.options, progress)


def _outcome(result: Synthesis) -> dict[str, Any]:
    names = ("converged", "stop_reason", "advice", "samples", "error", "gradient_error", "control_error")
    law = law_of(result.controller)
    return {name: getattr(result, name) for name in (*names, "lqr_control_error", "gradient_weight")} | {
        "ranks": list(law.train.ranks),
        "nodes": [law.train.nodes[place] for place in np.argsort(law.order)],
        "history": [asdict(step) for step in result.history],
    }


def closed_loop_check(controller: Controller) -> dict[str, Any]:
    """The share of a few random starts that is stabilised, and their mean cost if all are. Likewise for LQR."""
    problem, check = controller.problem, dict[str, Any]()
    for prefix, feedback in (("", controller), ("lqr_", lqr_feedback(problem))):
        trials = run_trials(problem, feedback, random_starts(problem, CHECK_STARTS), rough=True)
        check[f"{prefix}stabilised"] = float(trials.stabilised.mean())
        check[f"{prefix}cost"] = float(trials.costs.mean()) if trials.stabilised.all() else None
    return check


def facts(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """A fit's summary for people."""
    stabilised = [round(summary[key] * CHECK_STARTS) for key in ("stabilised", "lqr_stabilised")]
    warning = " The controller FAILED to stabilise the others." * (summary["stabilised"] < 1)
    return [
        ("result", f"{summary['stop_reason']}. {summary['advice']}"),
        ("gradient error", f"{summary['gradient_error']:.1e} (tolerance {summary['tol']:g})"),
        ("control error", f"{summary['control_error']:.1e} (LQR: {summary['lqr_control_error']:.1e})"),
        ("samples", f"{summary['samples']:,} ({summary['solved']:,} solved, {summary['cached']:,} from the store)"),
        ("size", f"rank {max(summary['ranks'])}, up to {max(summary['nodes'])} nodes"),
        ("closed loop", f"{stabilised[0]} of {CHECK_STARTS} random starts stabilised (LQR: {stabilised[1]}).{warning}"),
        ("time", f"{summary['seconds']:.1f} s"),
    ]
