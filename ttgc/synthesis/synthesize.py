"""From a problem to a judged controller: the choice between the two kinds of fit, and the verdict after either."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ttgc.arrays import Array, as_points
from ttgc.control.controller import Controller, law_of
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError, SampleError
from ttgc.evaluation.path_source import FITTING, JUDGING, Layers, PathSource
from ttgc.evaluation.runs import gaps_of, quantile, run_from, time_allowed
from ttgc.evaluation.starts import Starts, Use
from ttgc.evaluation.verdict import Verdict, default_size, judge, percent, stepping_for
from ttgc.fit.search import Monitor, StopReason
from ttgc.model.problem import Problem
from ttgc.reading.points import read_starts
from ttgc.samplers.paths.records import Paths
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.sampling import Sampler, Samples
from ttgc.synthesis.box.fit import fit_box
from ttgc.synthesis.loop.rounds import LoopFit, held_out_starts
from ttgc.synthesis.options import SynthesisOptions
from ttgc.synthesis.result import Synthesis, of_loop_fit
from ttgc.threads import one_thread

_PROBES, _STRIDE = 16, 2  # SDRE is tried along so many paths, at one point in so many
_ROOM = 0.5  # SDRE and its fit must stay within this part of the gap, since few starts speak for them
_VERDICTS = 3  # a closed-loop fit learns from the starts of a verdict that it missed, and gets one on new starts
_NO_SDRE = "SDRE has no solution at some states"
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
    """`layers` go around each sampler. `keep` gets the best controller after each round of a closed-loop fit."""

    problem: Problem
    options: SynthesisOptions
    starts: Array | None = None  # the user's own
    layers: Layers = lambda sampler: sampler
    monitor: Monitor = field(default_factory=Monitor)
    keep: Callable[[Synthesis], None] | None = None

    @cached_property
    def _teacher(self) -> PathSource:
        return PathSource(self.problem, JUDGING, self.layers)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.problem, self.starts)

    def run(self) -> Synthesis:
        if self.options.kind == "box":
            return self.judged_box_fit(self.box_fit(self.layers(self.options.build_sampler(self.problem))))
        with one_thread():
            if self.options.kind == "paths":
                return self._loop_fit(0)
            if isinstance(result := self._sdre_fit(), Synthesis):
                if result.converged:
                    return result
                _log.info("Fitting optimal paths, since the box fit of SDRE %s", result.verdict)
                return self._loop_fit(1)
            _log.info("Fitting optimal paths, since %s.", result)
            return self._loop_fit(0)

    def box_fit(self, source: Sampler | Samples) -> Synthesis:
        return fit_box(self.problem, source, self.options, self.monitor)

    def judged_box_fit(self, result: Synthesis) -> Synthesis:
        """Here the verdict only informs."""
        if self.options.verdict_starts == 0:
            return result
        with one_thread():
            return replace(result, verdict=self._judge(result.controller, self._first_verdict_paths))

    def _verdict_paths(self, draw: int) -> Callable[[], Paths]:
        count = self.options.verdict_starts or default_size(self.problem)
        return self._teacher.prepare(self._starts(Use.VERDICT, count, draw))

    @cached_property
    def _first_verdict_paths(self) -> Callable[[], Paths]:
        """They do not depend on the controller, so they are solved while the fit leaves workers idle."""
        return self.monitor.ahead(self._verdict_paths(0))

    def _judge(self, controller: Controller, paths: Callable[[], Paths]) -> Verdict:
        tick, stepping = partial(self.monitor.advance, rank=max(controller.ranks)), stepping_for(self.options.gap)
        return self.monitor.run("verdict", lambda: judge(self._teacher, controller, paths(), stepping, tick))

    @cached_property
    def _probes(self) -> Paths:
        return self.monitor.run(
            "trial paths", partial(self._teacher, held_out_starts(self._starts, self.options, _PROBES))
        )

    def against_sdre(self) -> str | None:
        """Why a box fit of SDRE is not worth trying, if so."""
        if self.problem.is_bounded:
            return "SDRE cannot keep to [bounds]"
        if self.problem.beyond_box_fit:
            return f"SDRE cannot express the problem ({self.problem.beyond_box_fit})"
        if self.starts is not None:
            return "a box fit cannot use the given starts"
        paths = self._probes
        try:
            loss = self.monitor.run("trial of SDRE", partial(_sdre_loss, self.problem, paths))
        except (SampleError, InputError):
            return _NO_SDRE
        if loss == np.inf:
            return "there is no optimal path to hold SDRE against"
        if loss > _ROOM * self.options.gap:
            return f"SDRE's control would cost about {percent(loss)} more than theirs"
        return None

    def _sdre_fit(self) -> Synthesis | str:
        """The judged box fit, or why it is of no use."""
        if objection := self.against_sdre():
            return objection
        _log.info("Fitting SDRE on the box, since its control is nearly optimal here.")
        problem, gap, paths = self.problem, self.options.gap, self._probes
        judging = self._first_verdict_paths
        try:
            result = self.box_fit(self.layers(SDRESampler(problem)))
        except SampleError:
            return _NO_SDRE
        costs = run_from(problem, result.controller, paths.starts, time_allowed(paths), stepping_for(gap)).costs
        if quantile(gaps_of(costs, paths.costs)[paths.solved], 0.9) > gap:
            return "the box fit of SDRE misses the gap"
        verdict = self._judge(result.controller, judging)
        reason = StopReason.CONVERGED if verdict.meets(gap) and not verdict.is_worse_than_lqr else StopReason.VERDICT
        return replace(result, verdict=verdict, stop_reason=reason, gap=gap)

    def _loop_fit(self, draw: int) -> Synthesis:
        """`draw` is the first seed of a verdict's starts that has not been used."""
        fit = LoopFit(PathSource(self.problem, FITTING, self.layers), self._starts, self.options, self.monitor)
        gap, draws = self.options.gap, _VERDICTS if self.starts is None else 1

        def after_round() -> None:
            if self.keep:
                self.keep(of_loop_fit(fit, fit.best, StopReason.INTERRUPTED, gap))

        judging = self.monitor.ahead(self._verdict_paths(draw)) if draw else self._first_verdict_paths
        reason = fit.run(after_round)
        controller, verdict = fit.best, self._judge(fit.best, judging)
        while reason == StopReason.CONVERGED and not verdict.meets(gap) and draw + 1 < draws:
            _log.info("Going on, since the controller only %s", verdict)
            reason, draw = fit.resume(verdict.worst(gap), after_round), draw + 1
            controller, verdict = fit.best, self._judge(fit.best, self._verdict_paths(draw))
        law = law_of(controller)
        assert isinstance(law, LoopLaw)
        if verdict.is_worse_than_lqr and not self.problem.varying:
            _log.info("Keeping clipped LQR, since the fitted controller only %s", verdict)
            law, draw = replace(law, control=LoopLaw.lqr(self.problem).control), draw + 1
            verdict = self._judge(Controller(law), self._verdict_paths(draw))
        if verdict.meets(gap):
            reason = StopReason.CONVERGED
        elif reason == StopReason.CONVERGED:
            reason = StopReason.VERDICT
        controller = Controller(replace(law, region=replace(law.region, draw=draw)))
        return replace(of_loop_fit(fit, controller, reason, gap), verdict=verdict)


def _sdre_loss(problem: Problem, paths: Paths) -> float:
    """The gap that SDRE's controls would have from nine starts in ten, to second order in their errors."""
    paths = paths.take(paths.solved & (paths.costs > 0))
    if not len(paths):
        return np.inf
    states = paths.states[:, ::_STRIDE].reshape(-1, problem.dimension)
    controls = problem.holding + problem.steer(states, SDRESampler(problem)(states)[1])
    errors = controls.reshape(len(paths), -1, len(problem.controls)) - paths.controls[:, ::_STRIDE]
    durations = paths.durations.reshape(len(paths), -1, _STRIDE).sum(axis=2)
    return quantile(np.einsum("pki,ij,pkj,pk->p", errors, problem.R, errors, durations) / paths.costs, 0.9)
