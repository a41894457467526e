"""The box fit: a train of the value function, fitted to a sampler on the whole domain."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ttgc.control.box_law import BoxLaw, Origin
from ttgc.control.controller import Controller
from ttgc.errors import InputError
from ttgc.evaluation.baselines import lqr_sampler
from ttgc.fit.approximand import Approximand, Ledger
from ttgc.fit.approximate import hold_out
from ttgc.fit.methods import run_search
from ttgc.fit.search import Fit, Search, StopReason
from ttgc.fit.stored import choose_held_out, fit_stored
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, norm
from ttgc.runtime.threads import one_thread
from ttgc.simulation.native import Feedback
from ttgc.simulation.simulate import simulate
from ttgc.synthesis.box.ordering import choose_order
from ttgc.synthesis.box.trials import settling_time
from ttgc.synthesis.options import SynthesisOptions
from ttgc.synthesis.result import Synthesis
from ttgc.work.progress import Monitor
from ttgc.work.sampling import Sampler, Samples

_GOOD_GUESS = 0.9  # LQR is subtracted if its error is below this
_RADII = 0.45 * 0.7 ** np.arange(12)  # of the smooth correction, in half-widths
_CORRECTION_LOSS = 1.03  # it may raise the held-out errors by this factor
_ROUNDING = 1e-14
_LEAST_RADIUS = 1e-6  # of the inner box
_FEWEST_SAMPLES = 16


def fit_box(problem: Problem, source: Sampler | Samples, options: SynthesisOptions, monitor: Monitor) -> Synthesis:
    """`source` is a sampler, or samples to fit with no solver."""
    lower = problem.lower
    upper = problem.upper
    with one_thread():
        order = choose_order(problem)
        if isinstance(options.nodes, tuple):
            options = options.model_copy(update={"nodes": tuple(options.nodes[i] for i in order)})
        if isinstance(source, Samples):
            if options.origin == Origin.TT_BOX:
                raise InputError("origin 'tt-box' needs new samples, so it cannot be fitted from a store alone.")
            inside = source.take(np.flatnonzero(((source.points >= lower) & (source.points <= upper)).all(axis=1)))
            held_out = choose_held_out(inside, lower, upper, options.seed)
            ledger = Ledger.of(inside)
            method = fit_stored
        else:
            ledger = Ledger(source, options.max_samples)
            method = run_search
            held_out = monitor.run("held-out points", partial(hold_out, ledger, lower, upper))
        quadratic = lqr_sampler(problem)
        lqr_misfit = quadratic(held_out.points)[1] - held_out.gradients
        # Without its quadratic part V has no dense Hessian to carry. That pays unless LQR is a poor first guess.
        helps = options.method != "cross" and norm(lqr_misfit * (upper - lower)) < _GOOD_GUESS * norm(
            held_out.gradients * (upper - lower)
        )
        on_lqr = helps if options.subtract_lqr == "auto" else options.subtract_lqr == "yes"
        approximand = Approximand(
            ledger, lower, upper, held_out, order, quadratic if on_lqr else None, problem.affine.steer
        )
        fit = method(Search(approximand, options, monitor, both_ends=options.asks_for == "auto"))
        law = BoxLaw(problem, fit.function, order, on_lqr)
        if options.origin == Origin.SMOOTH:
            law = _corrected(law, approximand, fit, options.tol)
        elif options.origin != Origin.NONE:
            law = _two_boxes(law, approximand, options, monitor)
        errors = _errors(law, approximand)
    return Synthesis(
        samples=len(ledger),
        error=max(errors),
        stop_reason=StopReason.ORIGIN if fit.converged and max(errors) > options.tol else fit.stop_reason,
        gradient_weight=fit.gradient_weight,
        history=fit.history,
        controller=Controller(law),
        gradient_error=errors[0],
        control_error=errors[1],
        lqr_control_error=approximand.score_misfit(lqr_misfit).errors[1],
    )


def _errors(law: BoxLaw, approximand: Approximand) -> tuple[float, ...]:
    return approximand.score_misfit(
        law.value_and_gradient(approximand.held_out.points)[1] - approximand.held_out.gradients
    ).errors


def _corrected(law: BoxLaw, approximand: Approximand, fit: Fit, tol: float) -> BoxLaw:
    """The widest smooth correction that costs the held-out points little."""
    allowed = np.array(_errors(law, approximand)) * _CORRECTION_LOSS + _ROUNDING
    allowed = np.minimum(allowed, tol) if fit.converged else allowed
    for radius in _RADII:
        candidate = replace(law, origin=Origin.SMOOTH, radius=float(radius))
        if (np.array(_errors(candidate, approximand)) <= allowed).all():
            break
    return candidate


def inner_radius(problem: Problem, feedback: Feedback) -> float:
    """The inner of the Two Boxes reaches twice as far as the run from the equilibrium strays. In half-widths."""
    run = simulate(problem, feedback, problem.equilibrium, settling_time(problem))
    return float(
        np.clip(
            4 * np.abs((run.states - problem.equilibrium) / (problem.upper - problem.lower)).max(), _LEAST_RADIUS, 1
        )
    )


def _two_boxes(law: BoxLaw, approximand: Approximand, options: SynthesisOptions, monitor: Monitor) -> BoxLaw:
    problem = law.problem
    half = approximand.half_widths
    radius = inner_radius(problem, Controller(law))
    if options.origin == Origin.LQR_BOX or approximand.ledger.left < _FEWEST_SAMPLES:
        return replace(law, origin=Origin.LQR_BOX, radius=radius)
    lower: Array = problem.equilibrium - radius * half
    upper: Array = problem.equilibrium + radius * half
    ledger = approximand.ledger
    inner = Approximand(
        ledger, lower, upper, hold_out(ledger, lower, upper), law.order, lqr_sampler(problem), problem.affine.steer
    )
    return replace(law, origin=Origin.TT_BOX, radius=radius, inner=run_search(Search(inner, options, monitor)).function)
