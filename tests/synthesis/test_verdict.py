"""The verdict, on plants whose gaps are known in closed form."""

import json
import re
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from support import example, references

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.baselines import lqr_feedback
from ttgc.evaluation.margins import longest_sample_time
from ttgc.evaluation.optima import find_optima
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.verdict import judge, stepping_for
from ttgc.evaluation.wording import approach, percent, verdict_lines
from ttgc_flows.fitting.summary import facts

INTEGRATOR = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1))


@pytest.mark.parametrize("gain", [0.5, 1, 3])
def test_a_wrong_gain_has_its_known_gap(gain):
    verdict = ttgc.assess(INTEGRATOR, lambda x: -gain * x, 7)
    assert (verdict.starts, verdict.settled, verdict.unreachable, verdict.lqr_settled) == (7, 1, 0, 1)
    assert (verdict.gap_median, verdict.gap_max) == pytest.approx([(1 + gain**2) / (2 * gain) - 1] * 2, abs=3e-4)
    assert verdict.lqr_gap_p90 < 3e-4
    assert (verdict.gap_mean, verdict.beaten) == (pytest.approx(verdict.gap_max, abs=3e-4), 0)


def test_a_run_that_is_clearly_cheaper_than_its_path_counts_against_the_solver():
    def poor(request):
        """Its paths from negative starts cost twice what they should."""

        def solve(starts):
            paths = request.solve(starts)
            return replace(paths, costs=paths.costs * np.where(starts[:, 0] < 0, 2, 1))

        return SimpleNamespace(solve=solve)

    source = PathSource(INTEGRATOR, Purpose.VERDICT, poor)
    optima = find_optima(source, np.array([[-1.0], [-0.5], [0.5]]))
    verdict = judge(source, ttgc.Controller(LoopLaw.lqr(INTEGRATOR)), optima, stepping_for(0.01), lambda _: None)
    assert (verdict.beaten, verdict.without_path, verdict.meets(0.01)) == (2, 2, False)
    assert "From 2 starts a run showed a clearly better way" in str(verdict)


def test_a_path_that_only_a_run_leads_to_counts_against_the_solver():
    def blind(request):
        """Without a guide it finds no path from negative starts."""

        def solve(starts):
            paths = request.solve(starts)
            return replace(paths, costs=np.where((starts[:, 0] < 0) & (not request.guide), np.inf, paths.costs))

        return SimpleNamespace(solve=solve)

    source = PathSource(INTEGRATOR, Purpose.VERDICT, blind)
    optima = find_optima(source, np.array([[-1.0], [-0.5], [0.5]]))
    verdict = judge(source, ttgc.Controller(LoopLaw.lqr(INTEGRATOR)), optima, stepping_for(0.01), lambda _: None)
    assert (verdict.beaten, verdict.without_path, verdict.meets(0.01)) == (2, 0, True)


@pytest.mark.parametrize(
    "feedback", [lambda x: x, lambda x: 0.1 - x, lambda x: np.nan * x], ids=["unstable", "offset", "NaN"]
)
def test_a_loop_that_does_not_settle_has_an_infinite_gap(feedback):
    verdict = ttgc.assess(INTEGRATOR, feedback, [[0.5], [-1]])
    assert (verdict.settled, verdict.gap_p90, verdict.meets(0.5)) == (0, np.inf, False)
    assert json.loads(json.dumps(verdict.summary(), allow_nan=False))["gap_max"] is None
    assert re.search(r"starts stabilised +0 of 2 +2 of 2\n.*median +failed +<?0.0", str(verdict))


def test_unreachable_starts_are_not_held_against_the_controller():
    problem = ttgc.Problem(lambda x, u: x + u, states=1, controls=1, domain=(-2, 2), bounds=1)
    verdict = ttgc.assess(problem, lqr_feedback(problem), [[0.2], [-0.9], [0.5], [1.5]])
    assert (verdict.unreachable, verdict.settled, verdict.meets(0.01)) == (0.25, 1, True)
    assert not ttgc.assess(problem, lqr_feedback(problem), [[1.5]]).meets(0.5)


@pytest.mark.parametrize(("name", "settled"), [("f8", 24), ("cart-pole", 9), ("swing-up", 18), ("van-der-pol", 30)])
def test_lqr_settles_from_the_published_number_of_starts(name, settled):
    problem = example(name)
    verdict = ttgc.assess(problem, lambda x: np.full(1, np.nan), references(name)[0])
    assert round(30 * verdict.lqr_settled) == settled


def test_the_longest_sample_time_is_where_the_gap_is_used_up():
    def gap(hold):  # of u = -x, from the sum of a geometric series
        return (2 * hold - hold**2 + hold**3 / 3) / (1 - (1 - hold) ** 2) - 1

    verdict = ttgc.assess(INTEGRATOR, np.negative, 3)
    for quick in (False, True):
        longest = longest_sample_time(verdict, np.negative, 0.01, quick=quick)
        assert gap(longest) <= 0.01 < gap(1.15 * longest)
    assert ttgc.assess(INTEGRATOR, np.negative, 3, sample_time=0.5).gap_p90 == pytest.approx(gap(0.5), abs=3e-4)


def test_a_function_gets_the_varying_parameters_if_it_takes_them():
    problem = ttgc.Problem(
        lambda x, u: u, states=["x"], controls=1, domain=(-1, 1), parameters={"to": 0.1}, varying={"to": (-0.5, 0.5)},
        equilibrium=lambda p: {"x": p["to"]},
    )  # fmt: skip
    following = ttgc.assess(problem, lambda x, p: p - x, 10)
    assert following.gap_max < 3e-4
    assert len(set(following.paths.parameters[:, 0])) == 10
    assert ttgc.assess(problem, lambda x: 0.1 - x, 3).settled == 1
    assert ttgc.assess(problem, lambda x, p: 0.1 - x, 3, p={"to": 0.4}).settled == 0


def test_bad_input_and_errors_of_the_feedback_come_through():
    for starts, options, message in (
        (0, {}, "count"),
        ([[1, 2]], {}, "shape"),
        (3, {"sample_time": -1}, "positive"),
        (3, {"sample_time": 1e-9}, "so short"),
    ):
        with pytest.raises(ttgc.InputError, match=message):
            ttgc.assess(INTEGRATOR, np.negative, starts, **options)
    with pytest.raises(ttgc.InputError, match="1 controls"):
        ttgc.assess(INTEGRATOR, lambda x: [1, 2])
    with pytest.raises(ZeroDivisionError):
        ttgc.assess(INTEGRATOR, lambda x: -x * (1 / int(abs(x[0]) > 0.5)), [[1]])


def test_a_verdict_ranks_against_lqr_by_limits_then_by_settling_then_by_cost():
    verdict = ttgc.assess(INTEGRATOR, np.negative, 20)

    def runs(passed, unsettled, factor):
        rows = np.arange(20)
        costs = np.where(rows < unsettled, np.inf, factor * verdict.costs)
        return verdict.runs._replace(costs=costs, peaks=np.where(rows < passed, 0.1, -1.0)[:, None])

    ranked = [runs(0, 0, 1), runs(0, 0, 2), runs(0, 1, 1), runs(0, 2, 1), runs(1, 0, 1)]
    for (i, own), (j, lqr) in product(enumerate(ranked), repeat=2):
        assert replace(verdict, runs=own, lqr_runs=lqr).is_worse_than_lqr == (i > j)


def test_the_table_is_made_from_the_summary_of_an_earlier_release():
    summary = {
        "starts": 202, "unreachable": 2 / 202, "settled": 1.0, "gap_median": 1e-4, "gap_p90": 0.00245, "gap_max": 0.03,
        "lqr_settled": 0.83, "lqr_gap_median": 0.45, "lqr_gap_p90": None,
    }  # fmt: skip
    assert verdict_lines(summary) == [
        "                                     controller  LQR",
        "starts stabilised                    200 of 200  166 of 200",
        "cost above optimal, median           0.01%       45%",
        "cost above optimal, 90th percentile  0.25%       failed",
        "cost above optimal, worst            3%          not recorded",
        "2 more starts are unreachable: no control was found that brings them back.",
    ]


def test_an_approach_is_never_rounded_in_the_controllers_favour():
    shown = [approach(excess) for excess in (-0.01999, -1e-5, 0.0, 0.00101, None)]
    assert shown == ["1.9% inside", "at the limit", "at the limit", "0.11% OVER", "diverged"]


def test_a_gap_is_never_rounded_down():
    assert [percent(gap) for gap in (0, 1e-5, 0.01, 0.01001, 0.00234, 3.7, 271)] == [
        "<0.0001%",
        "0.001%",
        "1%",
        "1.1%",
        "0.24%",
        "370%",
        "28,000%",
    ]


def test_a_closed_loop_fit_says_how_far_off_its_gradient_is_and_the_way_to_an_accurate_one():
    summary = {
        "sampler": "paths", "stop_reason": "converged", "advice": "", "samples": 9, "solved": 9, "cached": 0,
        "unsolved": 0, "ranks": [1, 2, 1], "nodes": [8], "seconds": 1.0, "gradient_error": 0.13,
    }  # fmt: skip
    assert re.fullmatch(r"13% off .*ttgc sample --sampler paths\.", dict(facts(summary))["gradient of V"])
