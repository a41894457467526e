"""Choose the estimator's form and drifts by running the whole line on scenarios."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ttgc.control.controller import Controller
from ttgc.control.estimator.estimator import Estimator, Tuning
from ttgc.control.estimator.model import SampleModel, accurate_steps
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.scenarios import starts_near
from ttgc.model.moving_equilibrium import values_between
from ttgc.model.problem import Problem
from ttgc.simulation.scenarios import Scenarios, run_scenarios

_DRIFTS = 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0
_STATE_DRIFTS = 1e-5, 1e-4, 3e-4, 1e-3, 3e-3
_CALM = 8  # scenarios
_STILL = 0.005  # in half-widths
_GAIN_ERROR = 0.1
_FRAGILITY_PRICE = 0.1  # the share of the cost that it is worth, if all such runs swing
_WORTH_A_DRIFT = 0.005  # the share of the cost that another drift must save
_WORTH_A_FORM = 0.02  # and a form that takes longer on line


class Score(NamedTuple):
    lost: int  # scenarios that diverge
    restless: int  # runs that keep swinging, without noise and under constant signals
    log_cost: float  # the mean, so that each scenario counts alike; with a price for swinging on a slightly wrong plant

    def beats(self, other: "Score", by: float) -> bool:
        return self < (other.lost, other.restless, other.log_cost - by)


Trial = Callable[[Tuning], Score]


def tuned_estimator(law: LoopLaw, scenarios: Scenarios) -> Estimator:
    problem = law.problem
    model = cache(partial(SampleModel, problem))
    calm = _calm_scenarios(problem, scenarios.samples)

    @cache
    def estimator(tuning: Tuning) -> Estimator:
        return Estimator.of(model(tuning.steps), tuning)

    @cache
    def trial(tuning: Tuning) -> Score:
        return _score(Controller(replace(law, estimator=estimator(tuning))), scenarios, calm)

    forms = _forms(problem, model)
    tuning = _cheapest_form(trial, Tuning.usual(problem), forms)
    tuning = _best_drifts(trial, tuning)
    tuning = _largest_state_drift(trial, tuning)
    return estimator(tuning)


def _calm_scenarios(problem: Problem, samples: int) -> Scenarios:
    """The signals stand still, also at the ends of their ranges, where a frozen Jacobian is furthest from the truth."""
    family = problem.family
    p = values_between(family.lower, family.upper, _CALM, 36) if family else np.empty((_CALM, 0))
    return Scenarios(starts_near(problem, p, 1), p[:, None], 2 * samples)


def _score(controller: Controller, scenarios: Scenarios, calm: Scenarios) -> Score:
    """A filter that trusts its model can be the cheapest on that model, and swing if an actuator is a tenth off."""
    problem = controller.problem

    def restless(actuator: int, gain: float) -> np.ndarray:
        runs = run_scenarios(problem, controller, calm, loop=problem.whole_loop._replace(actuator=actuator, gain=gain))
        return np.asarray(np.isinf(runs.costs) | (runs.swings > runs.offsets + _STILL))

    costs = run_scenarios(problem, controller, scenarios).costs
    ended = np.log(np.maximum(costs[np.isfinite(costs)], 1e-300))
    fragility = np.mean([restless(0, 1 - _GAIN_ERROR), restless(len(problem.controls) - 1, 1 + _GAIN_ERROR)])
    log_cost = (ended.mean() if len(ended) else 0.0) + _FRAGILITY_PRICE * fragility
    return Score(len(costs) - len(ended), int(restless(-1, 1.0).sum()), float(log_cost))


def _forms(problem: Problem, model: Callable[[int], SampleModel]) -> list[tuple[int, bool]]:
    """Steps, and whether the filter is extended. The quickest on line comes first."""
    if model(1).is_linear:
        return [(1, False)]
    counts = sorted({1, 1 if problem.loop.discrete else accurate_steps(problem, model)})
    return [(steps, is_extended) for is_extended in (False, True) for steps in counts]


def _cheapest_form(trial: Trial, tuning: Tuning, forms: list[tuple[int, bool]]) -> Tuning:
    candidates = [tuning._replace(steps=steps, is_extended=is_extended) for steps, is_extended in forms]
    return _first_as_good(trial, candidates, _WORTH_A_FORM)


def _best_drifts(trial: Trial, tuning: Tuning) -> Tuning:
    """All together, and then each by itself."""
    count = len(tuning.drifts)
    for moved in [range(count), *([k] for k in range(count) if count > 1)] if count else []:
        nearest_first = sorted(_DRIFTS, key=lambda drift: abs(np.log(drift / tuning.drifts[moved[0]])))
        tried = nearest_first if len(moved) == count else nearest_first[:3]
        drifts = (tuple(drift if k in moved else own for k, own in enumerate(tuning.drifts)) for drift in tried)
        tuning = _first_as_good(trial, (tuning._replace(drifts=each) for each in drifts), _WORTH_A_DRIFT)
    return tuning


def _largest_state_drift(trial: Trial, tuning: Tuning) -> Tuning:
    """The scenarios run the model itself, and no real plant is that. So trust it as little as comes free."""
    return _first_as_good(trial, (tuning._replace(state_drift=drift) for drift in _STATE_DRIFTS[::-1]), _WORTH_A_DRIFT)


def _first_as_good(trial: Trial, candidates: Iterable[Tuning], within: float) -> Tuning:
    scores = {tuning: trial(tuning) for tuning in candidates}
    best = min(scores.values())
    return next(tuning for tuning, score in scores.items() if not best.beats(score, within))
