"""The verdict on any feedback."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ttgc.control.controller import Controller, law_of
from ttgc.control.region import Region
from ttgc.control.told import parameter_values
from ttgc.errors import InputError
from ttgc.evaluation.elsewhere import judge_elsewhere
from ttgc.evaluation.margins import MOST_SAMPLES
from ttgc.evaluation.optima import find_optima
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.scenario_verdict import judge_scenarios, scenario_count
from ttgc.evaluation.scenarios import draw_scenarios
from ttgc.evaluation.starts import Starts, Use, with_parameters
from ttgc.evaluation.verdict import GAP, Verdict, judge, stepping_for
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers, as_points
from ttgc.runtime.threads import one_thread
from ttgc.simulation.conditions import Conditions
from ttgc.simulation.driving import has_line
from ttgc.simulation.native import Feedback
from ttgc.simulation.python_feedback import Caller

_MOST_STARTS = 1_000_000


def assess(
    problem: Problem,
    feedback: Feedback,
    starts: Any = 100,
    *,
    p: Any = None,
    sample_time: float | None = None,
    delay: float | None = None,
    lag: float | None = None,
    noise: float | None = None,
    plant: Problem | None = None,
) -> Verdict:
    """Compare the closed-loop cost of `feedback`, and of clipped LQR, with the optimal cost.

    Args:
        feedback: a controller or any function (d,) -> (m,). If it takes a second argument, that is p.
            In a sampled loop, arguments named `last` and `ahead` get the last control and the window.
        starts: how many to draw from the domain, or states (N, d). A controller that was fitted from the user's own
            starts is judged on those that it has not seen.
        p: values of varying parameters, as for a controller. Those that are not given are drawn from their ranges.
        sample_time: the control is held for this long between samples.
        delay: from a measurement until its control acts, in place of the problem's own. It may span many samples.
        lag: the time constant of a first-order lag in each actuator.
        noise: the standard deviation of each measurement, as a share of its state's half-width. It is seeded.
        plant: another problem with the same names, whose dynamics are run.

    A `Controller` with preview, sensors or a dead time is also run on seeded scenarios.
    The last five change the loop. The cost, the limits, LQR's gain and the optimum stay the problem's own.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a ttgc.Problem, not {type(problem).__name__}.")
    if not callable(feedback):
        raise InputError(f"the feedback must be a function of the state, not {type(feedback).__name__}.")
    conditions = Conditions.of(problem, sample_time, delay, lag, noise, plant)
    gets_p = not problem.varying or _takes_parameters(problem, feedback)
    caller = Caller(problem, feedback, known=True, gets_p=gets_p)
    if not gets_p:
        p = parameter_values(problem, p)
        feedback = caller
    rows = verdict_starts(problem, feedback, starts, p)
    first_p = problem.parameters_of(rows[0])
    if np.size(caller(rows[0, : problem.dimension], first_p, problem.holding.copy(), None)) != len(problem.controls):
        raise InputError(f"the feedback must return {len(problem.controls)} controls.")
    return verdict_on(PathSource(problem, Purpose.VERDICT), feedback, rows, GAP, conditions)


def verdict_on(
    source: PathSource,
    feedback: Feedback,
    starts: Array,
    gap: float,
    conditions: Conditions,
    tick: Callable[[float], None] = lambda _: None,
) -> Verdict:
    hold = conditions.runnable.sample_time
    slowest = source.problem.time_constant
    if hold != source.problem.loop.sample_time and hold * MOST_SAMPLES < slowest:
        way_out = "Leave it out: such a loop is as good as continuous."
        if not conditions.loop.sample_time:
            way_out = "It stands in for continuous time. Give the loop's real sample time."
        raise InputError(
            f"the sample time {hold:g} is so short beside the loop's time constant, {slowest:.3g}, that the runs would "
            f"take hours. {way_out}"
        )
    stepping = stepping_for(gap)
    with one_thread():
        optima = find_optima(source, starts)
        if conditions.are_own:
            verdict = judge(source, feedback, optima, stepping, tick)
        else:
            own = judge(source, feedback, optima, stepping, lambda share: tick(share / 2))
            verdict = judge_elsewhere(own, feedback, conditions, stepping, lambda share: tick((1 + share) / 2))
        return with_scenarios(verdict, source, feedback, conditions)


def with_scenarios(
    verdict: Verdict, source: PathSource, feedback: Feedback, conditions: Conditions | None = None
) -> Verdict:
    """If the problem has a line to judge, and the feedback is one."""
    problem = source.problem
    if not (has_line(problem) and isinstance(feedback, Controller)):
        return verdict
    scenarios = draw_scenarios(problem, scenario_count(problem), 0)
    return replace(verdict, scenarios=judge_scenarios(source, feedback, scenarios, conditions, are_drawn=True))


def _takes_parameters(problem: Problem, feedback: Feedback) -> bool:
    if isinstance(feedback, Controller):
        return feedback.varying == problem.varying
    try:
        inspect.signature(feedback).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True


def verdict_starts(problem: Problem, feedback: Feedback, starts: Any, p: Any) -> Array:
    """A dict `p` may hold a column for a parameter."""
    region = law_of(feedback).region if isinstance(feedback, Controller) else Region(problem.lower, problem.upper)
    fixed = _given_parameters(problem, p)
    if isinstance(starts, int | np.integer | float) and not isinstance(starts, bool):
        if not (1 <= starts <= _MOST_STARTS and starts == int(starts)):
            raise InputError(f"starts: expected a count from 1 to {_MOST_STARTS:,}, or states, not {starts}.")
        if region.trials is not None:
            states = region.trials[: int(starts)]
        else:
            single = {place: value for place, value in fixed.items() if not np.ndim(value)}
            states = Starts(problem, fixed=single)(Use.VERDICT, int(starts), region.draw)
            if len(single) == len(fixed):
                return states
            states = states[:, : problem.dimension]
    else:
        states = np.atleast_2d(as_points(starts, problem.dimension, "starts"))
        if not len(states):
            raise InputError("starts: there are none.")
    if any(np.shape(value) not in ((), (1,), (len(states),)) for value in fixed.values()):
        raise InputError("p must be given once, or once for each start.")
    return with_parameters(problem, states, Use.VERDICT, region.draw, fixed=fixed)


def _given_parameters(problem: Problem, p: Any) -> dict[int, Any]:
    """A number or a column for each, by its place."""
    if isinstance(p, Mapping):
        parameter_values(problem, dict.fromkeys(p, 0.0))
        return {problem.varying.index(name): as_numbers(values, f"p: {name}") for name, values in p.items()}
    return {} if p is None else dict(enumerate(parameter_values(problem, p).T))
