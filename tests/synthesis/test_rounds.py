"""The steps of a closed-loop fit, and each way in which it stops."""

from dataclasses import replace
from itertools import combinations
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hasty import shorten_training
from scipy.stats import binom

import ttgc
from ttgc.control.controller import law_of
from ttgc.evaluation.evaluator import Evaluator
from ttgc.evaluation.starts import Starts, Use
from ttgc.evaluation.verdict import Failures, Verdict
from ttgc.fit.descent import descend
from ttgc.synthesis.loop import screening, stopping, trainer
from ttgc.synthesis.loop.context import Context
from ttgc.synthesis.loop.data import DataSet, Units
from ttgc.synthesis.loop.scores import Score, Trial
from ttgc.synthesis.loop.state import FitState, Phase
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.synthesis.loop.visits import states_on_runs

CUBIC = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-0.8, 0.8))
QUICK = {"sampler": "paths", "verdict_starts": 20, "shrink": False}


@pytest.fixture(autouse=True)
def hasty(monkeypatch):
    shorten_training(monkeypatch)


def spoil_verdicts(monkeypatch, count, factor):
    """The first verdicts find the controller's costs `factor` times as high, and LQR's infinite unless that is huge."""
    draws, verdict = [], Evaluator.verdict

    def spoiled(evaluator, controller, draw):
        draws.append(draw)
        true = verdict(evaluator, controller, draw)
        lqr_costs = true.lqr_costs if factor > 100 else np.inf * true.lqr_costs
        runs = {
            "runs": true.runs._replace(costs=factor * true.costs),
            "lqr_runs": true.lqr_runs._replace(costs=lqr_costs),
        }
        return replace(true, **runs) if len(draws) <= count else true

    monkeypatch.setattr(Evaluator, "verdict", spoiled)
    return draws


def sprung_mass(limit):
    Path("mass.toml").write_text(f"""
        states = ["q", "v"]
        controls = ["u"]
        sample_time = 0.2
        dynamics = {{ q = "v", v = "u - 3*q" }}
        cost = {{ Q = 1, R = 1 }}
        domain = {{ q = [-0.7, 0.7], v = [-0.7, 0.7] }}
        constraints = {{ speed = "v <= {limit}" }}
    """)
    return ttgc.load_problem("mass.toml")


def beyond(misses, count):
    return Score(Failures(), np.r_[np.full(misses, 0.02), np.full(count - misses, 0.008)])


@pytest.mark.parametrize("count", [100, 300, 1200])
def test_the_gap_is_met_once_seven_per_cent_beyond_it_can_be_ruled_out(count):
    for misses in range(count // 10):
        assert beyond(misses, count).meets(0.01) == (binom.cdf(misses, count, 0.07) <= 0.05)
    assert not beyond(0, count)._replace(failures=Failures(lost=1e-3)).meets(0.01)
    assert not beyond(0, count)._replace(missed_verdict=True).meets(0.01)


@pytest.mark.parametrize(("heeds_tail", "phases"), [(True, [Phase.ROUND, Phase.VERDICT]), (False, [Phase.VERDICT] * 2)])
def test_a_tail_of_gaps_gets_one_more_round_unless_it_is_not_heeded(heeds_tail, phases):
    trial = Trial(SimpleNamespace(ranks=[8]), np.r_[np.full(6, 1.2), np.ones(294)], np.zeros(300, bool))
    state = FitState(Phase.ROUND, 0, None, np.ones(300), *[trial] * 3, *[None] * 4)
    for phase in phases:
        state = stopping.after_new_paths(state, 0.01, is_spent=False, heeds_tail=heeds_tail)
        assert state.phase == phase
    assert state.reason == "converged"


def test_few_starts_meet_the_gap_only_if_all_do():
    assert [beyond(misses, 8).meets(0.01) for misses in (0, 1, 8)] == [True, False, False]
    assert not beyond(0, 0).meets(0.01)


def test_a_close_call_is_decided_on_more_held_out_starts(monkeypatch):
    """Fifteen starts seem to miss the gap, which is too many of 300 and few enough of 600."""
    attempt = Context.trial

    def spoiled(context, controller, paths):
        trial, least = attempt(context, controller, paths)
        trial.costs[np.isin(paths.starts[:, 0], Starts(CUBIC)(Use.HELD_OUT, 15, 0))] *= 1.05
        return trial, least

    monkeypatch.setattr(Context, "trial", spoiled)
    monkeypatch.setattr(Score, "has_tail", lambda *_: False)
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert (result.converged, len(result.history), result.paths) == (True, 1, 900)


def test_a_slow_gain_at_the_equilibrium_gets_one_more_round_and_is_not_called_unsettled(monkeypatch):
    monkeypatch.setattr(screening, "sluggish_starts", lambda *_: (np.array([[0.01, 1.0]]), 0.3))
    family = ttgc.Problem(
        lambda x, u, p: p["a"] * x**3 + u, states=1, controls=1, domain=(-0.8, 0.8),
        parameters={"a": 1}, varying={"a": (0.9, 1.1)},
    )  # fmt: skip
    result = ttgc.synthesize(family, max_paths=2000, **QUICK)
    assert result.converged
    assert [step.settled for step in result.history] == [1, 1]


def test_a_rare_failure_gets_paths_around_it_in_a_round_that_is_no_larger(monkeypatch):
    failed, asked, solve = [], [], Context.solve

    def fails(search, context, state, controller, starts):
        failed.append(starts[0, 0])
        return np.arange(len(starts)) < (not state.rounds)

    def watched(context, state, order):
        asked.append(order.starts[:, 0])
        return solve(context, state, order)

    monkeypatch.setattr(screening.Search, "fails", fails)
    monkeypatch.setattr(Context, "solve", watched)
    first, second = ttgc.synthesize(CUBIC, **QUICK).history
    assert second.samples - first.samples <= 300
    assert any(len(starts) == 40 and abs(np.median(starts) - failed[0]) < 0.06 for starts in asked)


def test_without_any_path_the_controller_is_lqr():
    problem = ttgc.Problem(lambda x, u: x + u, states=1, controls=1, domain=(-1e4, 1e4), bounds=1)
    result = ttgc.synthesize(problem, max_paths=16, verdict_starts=3)
    assert result.stop_reason == "no_paths"
    assert result.controller([0.1]) == pytest.approx([-0.1 * (1 + np.sqrt(2))])


def test_a_fit_that_gains_nothing_stalls_and_is_searched_only_once(monkeypatch):
    searched, fails = [], screening.Search.fails
    monkeypatch.setattr(screening.Search, "fails", lambda *given: searched.append(given) or fails(*given))
    monkeypatch.setattr(Trainer, "trained", lambda trainer, *_: trainer)
    monkeypatch.setattr(Trainer, "grown", lambda trainer, *_: trainer)
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert result.stop_reason == "gap_stalled"
    assert (len(result.history), len(searched)) == (6, 1)


def test_a_fit_goes_on_after_a_missed_verdict_and_is_judged_on_new_starts(monkeypatch):
    draws = spoil_verdicts(monkeypatch, 1, 1.1)
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert result.converged
    assert draws == [0, 1]
    assert len(result.history) >= 2
    assert law_of(result.controller).region.draw == 1


def test_after_a_missed_verdict_the_large_train_is_kept(monkeypatch):
    spoil_verdicts(monkeypatch, 1, 1.1)
    result = ttgc.synthesize(CUBIC, **QUICK | {"shrink": True})
    assert (result.converged, max(result.controller.ranks)) == (True, 8)


def test_three_missed_verdicts_end_the_fit(monkeypatch):
    draws = spoil_verdicts(monkeypatch, 9, 1.1)
    assert ttgc.synthesize(CUBIC, **QUICK).stop_reason == "verdict"
    assert draws == [0, 1, 2]


def test_a_controller_that_is_worse_than_lqr_gives_way_to_it(monkeypatch):
    spoil_verdicts(monkeypatch, 1, 1e3)
    result = ttgc.synthesize(CUBIC, starts=np.linspace(-0.8, 0.8, 100)[:, None].tolist(), **QUICK)
    assert result.controller([0.7]) == pytest.approx([-0.7])
    assert result.verdict.costs == pytest.approx(result.verdict.lqr_costs, rel=1e-6)
    assert not result.converged


def test_scores_rank_by_limits_then_by_settling_then_by_cost():
    def score(passed, lost, gap):
        return Score(Failures(passed / 300, lost / 300), np.r_[np.full(lost, np.inf), np.full(300 - lost, gap)])

    ranked = [score(0, 0, 0.001), score(0, 0, 0.5), score(0, 1, 0.0), score(0, 9, 0.0), score(1, 1, 0.0)]
    for better, worse in combinations(ranked, 2):
        assert (better.is_better(worse, 0.01), worse.is_better(better, 0.01)) == (True, False)
        assert (better.beats(worse), worse.beats(better)) == (True, False)


def test_a_failure_that_only_the_screening_could_find_is_not_held_against_a_round_beside_lqr():
    assert beyond(0, 300)._replace(failures=Failures(1 / 3000, 1 / 3000)).beats(beyond(300, 300))


def test_a_round_that_keeps_the_limits_is_saved_although_lqr_is_as_cheap():
    """LQR is optimal wherever it keeps the limit, as it does from over nine starts in ten."""
    result = ttgc.synthesize(sprung_mass(0.8), max_paths=600, gap=0.05, verdict_starts=100)
    verdict = result.verdict
    assert 0.9 < verdict.lqr_kept < 1
    assert (result.converged, verdict.kept, verdict.is_worse_than_lqr) == (True, 1, False)


def test_with_limits_on_states_a_round_that_meets_the_gap_is_never_given_up_for_lqr(monkeypatch):
    """No run comes near this limit, so LQR is optimal."""
    monkeypatch.setattr(Verdict, "is_worse_than_lqr", True)
    result = ttgc.synthesize(sprung_mass(5), max_paths=100, **QUICK)
    assert result.converged
    assert max(result.controller.ranks) > 1


def test_points_from_which_the_margin_is_lost_are_seldom_drawn():
    problem = sprung_mass(0.5)
    paths = ttgc.PathSampler(problem).paths(np.array([[0.0, 0.3], [0.0, 0.7]]))
    assert (paths.solved.tolist(), paths.inside.tolist()) == ([True, True], [True, False])
    inside, outside = DataSet.of(problem, Units.of(problem, paths), paths, paths.costs).chances.reshape(2, -1)
    is_outside = paths.excesses[1] > 0
    assert 0 < outside[is_outside].max() < inside.max() / 5
    assert outside[~is_outside].max() >= inside[inside > 0].min()


def test_a_run_that_is_lost_from_outside_the_margin_is_learned_from():
    """This controller is nearly LQR below the limit, and keeps pushing beyond it."""
    problem = sprung_mass(0.5)
    paths = ttgc.PathSampler(problem).paths(np.array([[0.0, 0.3], [0.0, 0.7]]))

    def controller(x):
        return 3 * x[:1] + 2 * x[1:] if x[1] > 0.5 else -0.9 * problem.gain @ x

    controller.problem = problem
    _, whole_costs = states_on_runs(controller, paths, 40, np.random.default_rng(0))
    assert paths.costs[1] in whole_costs


def test_the_last_controller_gets_the_large_search_however_often_its_look_ahead_grew(monkeypatch):
    searches, search = [], screening.LimitSearch._search

    def failing_twice(own, context, state, most, batches, draw):
        searches.append(batches)
        state, failed, close = search(own, context, state, most, batches, draw)
        return state, close[:5] if draw < 2 else failed, close

    monkeypatch.setattr(screening.LimitSearch, "_search", failing_twice)
    monkeypatch.setattr(screening.LimitSearch, "_further_sighted", lambda *given: law_of(given[2].latest.controller))
    assert ttgc.synthesize(sprung_mass(5), max_paths=100, **QUICK).converged
    assert searches == [1, 1, 1, 3]


def test_too_many_controls_or_varying_parameters_are_refused():
    many = ttgc.Problem(lambda x, u: [sum(u)], states=1, controls=65, domain=(-1, 1), bounds=1)
    with pytest.raises(ttgc.InputError, match="up to 64, and there are 65"):
        ttgc.synthesize(many)
    names = [f"p{k}" for k in range(9)]
    family = ttgc.Problem(
        lambda x, u, p: [u[0] - sum(p[name] for name in names) * x[0]], states=1, controls=1, domain=(-1, 1),
        parameters=dict.fromkeys(names, 1), varying=dict.fromkeys(names, (0.5, 2)),
    )  # fmt: skip
    with pytest.raises(ttgc.InputError, match="up to 8 parameters, and there are 9"):
        ttgc.synthesize(family)


def test_one_dear_start_in_300_keeps_a_fit_going():
    assert [Score(Failures(), np.r_[worst, np.zeros(299)]).meets(0.01) for worst in (5.9, 6.1)] == [True, False]


def test_a_pendulum_that_lqr_catches_is_not_dropped(monkeypatch):
    """The torque is too weak to hold it far from upright, so a small error there costs a whole swing."""
    monkeypatch.setattr(trainer, "descend", descend)
    Path("weak.toml").write_text("""
        states = ["th", "w"]
        controls = ["u"]
        angles = ["th"]
        sample_time = 0.05
        definitions = { wn = "w + (15*sin(th) + 3*u)*0.05" }
        next = { th = "th + 0.05*wn", w = "wn" }
        cost = { Q = [1, 0.1], R = 0.001 }
        domain = { th = ["-pi", "pi"], w = [-1, 1] }
        bounds = { u = 2 }
    """)
    result = ttgc.synthesize(problem := ttgc.load_problem("weak.toml"), verdict_starts=40)
    assert result.verdict.gap_mean <= 0.02

    def cost(control, x):
        total = 0.0
        for _ in range(200):
            u = np.clip(control(x), -2, 2)[:, 0]
            total += np.angle(np.exp(1j * x[:, 0])) ** 2 + 0.1 * x[:, 1] ** 2 + 0.001 * u**2
            w = x[:, 1] + (15 * np.sin(x[:, 0]) + 3 * u) * 0.05
            x = np.column_stack([x[:, 0] + 0.05 * w, w])
        return total

    starts = np.array([[0.3431, 0.1799], [-0.3348, -0.2448], [-0.2831, -0.4748]])
    assert (cost(result.controller, starts) < 2 * cost(lambda x: -x @ problem.gain.T, starts)).all()
