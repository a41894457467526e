"""From a problem to a judged controller."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError, SampleError
from ttgc.evaluation.evaluator import Evaluator
from ttgc.evaluation.labour import Labour
from ttgc.evaluation.path_source import PathLayers, PathSource, Purpose
from ttgc.evaluation.runs import gaps_of, quantile, time_allowed
from ttgc.evaluation.starts import Starts
from ttgc.evaluation.verdict import default_size, stepping_for
from ttgc.fit.search import StopReason
from ttgc.model.problem import Problem
from ttgc.reading.points import read_starts
from ttgc.runtime.arrays import Array, as_points
from ttgc.runtime.threads import one_thread
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.simulation.driving import has_line
from ttgc.simulation.runs import run_from
from ttgc.synthesis.box.fit import fit_box
from ttgc.synthesis.kind import NO_SDRE, Choice, Kind, choose_fit
from ttgc.synthesis.loop.held_out import held_out_starts
from ttgc.synthesis.loop.journal import Journal, finish
from ttgc.synthesis.loop.plan import LoopFit
from ttgc.synthesis.loop.stock import Stock
from ttgc.synthesis.options import SynthesisOptions
from ttgc.synthesis.result import Synthesis
from ttgc.synthesis.sensing.design import behind_estimator
from ttgc.work.progress import Monitor
from ttgc.work.sampling import Sampler, Samples

_PROBES = 16  # optimal paths along which SDRE is tried
_log = logging.getLogger("ttgc")


def synthesize(problem: Problem, *, sampler: str | Sampler | None = None, **options: Any) -> Synthesis:
    """Fit a controller for `problem` in this process, and judge it.

    By default the fit goes on until the closed-loop cost is within `gap` of the optimal one. To name `tol` or another
    setting of the box fit, or the sampler "sdre", "pmp" or one of your own, is to ask for that fit.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a ttgc.Problem, not {type(problem).__name__}.")
    is_own = callable(sampler)
    settings = SynthesisOptions.for_problem(problem, options | {"sampler": None if is_own else sampler}, box=is_own)
    fitting = Synthesiser(problem, settings, given_starts(problem, settings))
    return fitting.judged_box_fit(fitting.box_fit(sampler)) if callable(sampler) else fitting.run()


def given_starts(problem: Problem, options: SynthesisOptions) -> Array | None:
    if isinstance(options.starts, str):
        return read_starts(Path(options.starts).expanduser(), problem.states)
    return None if options.starts is None else as_points(options.starts, problem.dimension, "starts")


@dataclass(frozen=True)
class Synthesiser:
    """The layers go around each sampler, and each request for paths."""

    problem: Problem
    options: SynthesisOptions
    starts: Array | None = None  # the user's own
    layers: Callable[[Sampler], Sampler] = lambda sampler: sampler
    path_layers: PathLayers = lambda request: request
    monitor: Monitor = field(default_factory=Monitor)
    labour: Labour = field(default_factory=Labour)
    journal: Journal = field(default_factory=Journal)
    stock: Stock | None = None  # if the store is to be reused

    @cached_property
    def choice(self) -> Choice:
        with one_thread():
            return choose_fit(self.problem, self.options, lambda: self._probes, self.stock)

    def run(self) -> Synthesis:
        if self.journal.resumed:
            with one_thread():
                return self._loop_fit(None)
        kind, reason = self.choice
        if kind == Kind.BOX:
            return self.judged_box_fit(self.box_fit(self.layers(self.options.build_sampler(self.problem))))
        with one_thread():
            if kind == Kind.SDRE:
                _log.info("Fitting SDRE on the box, since %s.", reason)
                return self._sdre_fit()
            return self._loop_fit(reason)

    def box_fit(self, source: Sampler | Samples) -> Synthesis:
        return fit_box(self.problem, source, self.options, self.monitor)

    def judged_box_fit(self, result: Synthesis) -> Synthesis:
        """Here the verdict only informs."""
        if self.options.verdict_starts == 0:
            return result
        with one_thread():
            return replace(result, verdict=self._evaluator.verdict(result.controller, 0))

    @cached_property
    def _evaluator(self) -> Evaluator:
        source = PathSource(self.problem, Purpose.VERDICT, self.path_layers)
        count = self.options.verdict_starts or default_size(self.problem)
        return Evaluator(source, Starts(self.problem, self.starts), count, self.options.gap, self.monitor, self.labour)

    @cached_property
    def _probes(self) -> Paths:
        starts = held_out_starts(self._evaluator.starts, self.options, _PROBES)
        return self.monitor.run("trial paths", partial(self._evaluator.source, starts))

    def _sdre_fit(self) -> Synthesis:
        gap = self.options.gap
        self._evaluator.prefetch(0)
        try:
            result = self.box_fit(self.layers(SDRESampler(self.problem)))
        except SampleError:
            return self._loop_fit(NO_SDRE)
        paths = self._probes
        costs = run_from(self.problem, result.controller, paths.starts, time_allowed(paths), stepping_for(gap)).costs
        if quantile(gaps_of(costs, paths.costs)[paths.solved], 0.9) > gap:
            return self._loop_fit("the box fit of SDRE misses the gap")
        verdict = self._evaluator.verdict(result.controller, 0)
        if not verdict.meets(gap) or verdict.is_worse_than_lqr:
            return self._loop_fit("the box fit of SDRE misses the gap in its verdict", draw=1)
        return replace(result, verdict=verdict, stop_reason=StopReason.CONVERGED, gap=gap)

    def _loop_fit(self, reason: str | None, draw: int = 0) -> Synthesis:
        """`draw` is the first seed of a verdict's starts that has not been used."""
        if reason:
            _log.info("Fitting optimal paths, since %s.", reason)
        source = PathSource(self.problem, Purpose.FIT, self.path_layers)
        fit = LoopFit(source, self._evaluator, self.options, self.stock)
        result = finish(fit, self.journal.resumed or fit.init(draw), self.journal, self.labour, self.options.gap)
        return self._with_scenarios(self._with_estimator(result))

    def _with_scenarios(self, result: Synthesis) -> Synthesis:
        if not (result.verdict and has_line(self.problem)):
            return result
        verdict = self._evaluator.with_scenarios(result.verdict, result.controller)
        fails = result.converged and verdict.scenarios and not verdict.scenarios.holds
        return replace(result, verdict=verdict, stop_reason=StopReason.SCENARIOS if fails else result.stop_reason)

    def _with_estimator(self, result: Synthesis) -> Synthesis:
        """A filter that now looks further ahead acts on a known state too, so it gets a new verdict."""
        if not self.problem.needs_estimator:
            return result
        fitted = cast("LoopLaw", law_of(result.controller))
        design = partial(behind_estimator, fitted, self.options.seed)
        law, has_new_filter = self.monitor.run("estimator", partial(self.labour.do, design))
        result = replace(result, controller=Controller(law))
        if not has_new_filter:
            return result
        verdict = self._evaluator.verdict(result.controller, law.region.draw)
        misses = result.converged and not verdict.meets(self.options.gap)
        return replace(result, verdict=verdict, stop_reason=StopReason.VERDICT if misses else result.stop_reason)
