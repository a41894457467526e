"""From a problem to a controller, in this process."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import Field, model_validator

from ttgc.arrays import Array, norm
from ttgc.control.controller import Controller
from ttgc.control.law import Law, Origin
from ttgc.control.simulation import Feedback, simulate
from ttgc.errors import InputError, located
from ttgc.fit.approximate import hold_out
from ttgc.fit.methods import run_search
from ttgc.fit.options import FitOptions
from ttgc.fit.search import Fit, Monitor, Outcome, Search
from ttgc.fit.stored import choose_held_out, fit_stored
from ttgc.fit.target import Ledger, Target
from ttgc.model.problem import Problem
from ttgc.samplers.noise import NoisySampler
from ttgc.samplers.pontryagin.sampler import PMPSampler
from ttgc.samplers.sdre.sampler import SDRESampler
from ttgc.sampling import Sampler, Samples
from ttgc.synthesis.assessment import lqr_sampler, settling_time
from ttgc.synthesis.ordering import choose_order
from ttgc.threads import one_thread

BuiltSampler = SDRESampler | PMPSampler | NoisySampler


class SynthesisOptions(FitOptions):
    """The settings of a fit, with those that only a control problem has."""

    sampler: Literal["sdre", "pmp"] | None = None
    horizon: float | None = Field(None, gt=0)
    noise: float = Field(0.0, ge=0)
    noise_distribution: Literal["normal", "uniform"] = "normal"
    origin: Origin = "smooth"
    subtract_lqr: Literal["auto", "yes", "no"] = "auto"

    @model_validator(mode="after")
    def _horizon_needs_pmp(self) -> SynthesisOptions:
        if self.horizon and self.sampler == "sdre":
            raise ValueError("horizon belongs to sampler 'pmp'.")
        return self

    @classmethod
    def for_problem(cls, problem: Problem, given: Mapping[str, Any]) -> SynthesisOptions:
        """`given` on top of the problem's own defaults."""
        with located("[fit]", " "):
            cls.parse(problem.fit)
        options = cls.parse(problem.fit | {name: value for name, value in given.items() if value is not None})
        options.node_counts(problem.dimension)
        return options

    def build_sampler(self, problem: Problem) -> BuiltSampler:
        kind = self.sampler or ("pmp" if problem.is_bounded or self.horizon else "sdre")
        sampler = PMPSampler(problem, horizon=self.horizon) if kind == "pmp" else SDRESampler(problem)
        return NoisySampler(sampler, self.noise, self.seed, self.noise_distribution) if self.noise else sampler


@dataclass(frozen=True)
class Synthesis(Outcome):
    """The errors are those of the finished controller, on the held-out points. `error` is the larger of the two."""

    controller: Controller
    gradient_error: float
    control_error: float
    lqr_control_error: float


def synthesize(problem: Problem, *, sampler: str | Sampler | None = None, **options: Any) -> Synthesis:
    """Fit a controller for `problem`, with no services.

    `sampler` is "sdre", "pmp" or any sampler; the default is "pmp" for bounded controls and "sdre" otherwise.
    The options are those of `approximate`, and horizon, noise, noise_distribution, origin and subtract_lqr.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a ttgc.Problem, not {type(problem).__name__}.")
    settings = SynthesisOptions.for_problem(problem, options | {"sampler": None if callable(sampler) else sampler})
    return run_synthesis(
        problem, sampler if callable(sampler) else settings.build_sampler(problem), settings, Monitor()
    )


def run_synthesis(
    problem: Problem, source: Sampler | Samples, options: SynthesisOptions, monitor: Monitor
) -> Synthesis:
    """`source` is a sampler, or samples to fit with no solver."""
    lower, upper = problem.lower, problem.upper
    with one_thread():
        order = choose_order(problem)
        if isinstance(options.nodes, tuple):
            options = options.model_copy(update={"nodes": tuple(options.nodes[i] for i in order)})
        if isinstance(source, Samples):
            if options.origin == "tt-box":
                raise InputError("origin 'tt-box' needs new samples, so it cannot be fitted from a store alone.")
            inside = source.take(np.flatnonzero(((source.points >= lower) & (source.points <= upper)).all(axis=1)))
            held_out = choose_held_out(inside, lower, upper, options.seed)
            ledger, method = Ledger.of(inside), fit_stored
        else:
            ledger, method = Ledger(source, options.max_samples), run_search
            held_out = monitor.run("held-out points", partial(hold_out, ledger, lower, upper))
        quadratic = lqr_sampler(problem)
        lqr_misfit = quadratic(held_out.points)[1] - held_out.gradients
        # Without its quadratic part V has no dense Hessian to carry. That pays unless LQR is a poor first guess.
        helps = options.method != "cross" and norm(lqr_misfit * (upper - lower)) < 0.9 * norm(
            held_out.gradients * (upper - lower)
        )
        on_lqr = helps if options.subtract_lqr == "auto" else options.subtract_lqr == "yes"
        target = Target(ledger, lower, upper, held_out, order, quadratic if on_lqr else None, problem.steer)
        fit = method(Search(target, options, monitor))
        law = Law(problem, fit.function, order, on_lqr)
        if options.origin == "smooth":
            law = _corrected(law, target, fit, options.tol)
        elif options.origin != "none":
            law = _two_boxes(law, target, options, monitor)
        errors = _errors(law, target)
    reason = "origin" if fit.converged and max(errors) > options.tol else fit.stop_reason
    lqr_error = target.score_misfit(lqr_misfit).errors[1]
    return Synthesis(
        len(ledger),
        max(errors),
        reason,
        fit.gradient_weight,
        fit.history,
        Controller(law),
        errors[0],
        errors[1],
        lqr_error,
    )


def _errors(law: Law, target: Target) -> tuple[float, ...]:
    return target.score_misfit(law.value_and_gradient(target.held_out.points)[1] - target.held_out.gradients).errors


def _corrected(law: Law, target: Target, fit: Fit, tol: float) -> Law:
    """The widest smooth correction that costs the held-out points at most 3% in error."""
    allowed = np.array(_errors(law, target)) * 1.03 + 1e-14
    allowed = np.minimum(allowed, tol) if fit.converged else allowed
    for radius in 0.45 * 0.7 ** np.arange(12):
        candidate = replace(law, origin="smooth", radius=float(radius))
        if (np.array(_errors(candidate, target)) <= allowed).all():
            break
    return candidate


def inner_radius(problem: Problem, feedback: Feedback) -> float:
    """The inner of the Two Boxes reaches twice as far as the run from the equilibrium strays. In half-widths."""
    run = simulate(problem, feedback, problem.equilibrium, settling_time(problem))
    return float(
        np.clip(4 * np.abs((run.states - problem.equilibrium) / (problem.upper - problem.lower)).max(), 1e-6, 1)
    )


def _two_boxes(law: Law, target: Target, options: SynthesisOptions, monitor: Monitor) -> Law:
    problem, half = law.problem, target.half_widths
    radius = inner_radius(problem, Controller(law))
    if options.origin == "lqr-box" or target.ledger.left < 16:
        return replace(law, origin="lqr-box", radius=radius)
    lower: Array = problem.equilibrium - radius * half
    upper: Array = problem.equilibrium + radius * half
    ledger = target.ledger
    inner = Target(ledger, lower, upper, hold_out(ledger, lower, upper), law.order, lqr_sampler(problem), problem.steer)
    return replace(law, origin="tt-box", radius=radius, inner=run_search(Search(inner, options, monitor)).function)
