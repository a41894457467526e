"""The closed-loop fit, judged by SciPy's runs against IPOPT's optima."""

from dataclasses import replace

import numpy as np
import pytest
from measuring import inside
from support import EXAMPLES, differences, example, references

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.starts import Starts, Use
from ttgc.synthesis.loop.local_stability import sluggish_starts
from ttgc.synthesis.options import SynthesisOptions
from ttgc_storage import load_controller


@pytest.mark.parametrize("name", ["pendulum", "swing-up", "f8-cubic"])
def test_nine_starts_in_ten_are_within_the_gap_and_the_controller_is_lqr_at_rest(run_of, name):
    controller, (starts, optimal) = load_controller(run_of(name)), references(name)
    problem = controller.problem
    costs = [ttgc.simulate(problem, controller, start, 20 + 15 * problem.time_constant).cost for start in starts[:10]]
    assert np.sort(costs / optimal[:10])[-2] < 1.01
    assert ttgc.assess(problem, controller, starts).costs[:10] == pytest.approx(costs, rel=1e-3)
    assert np.array_equal(controller(problem.equilibrium), problem.holding)
    assert differences(controller, problem.equilibrium[None], 1e-8)[0] == pytest.approx(-problem.gain, rel=1e-4)
    assert np.median(np.abs(controller.value(starts) / optimal - 1)) < 0.1
    assert controller.gradient(starts) == pytest.approx(differences(controller.value, starts, 1e-6), rel=1e-4, abs=1e-4)


def test_an_angle_is_the_same_at_every_turn(run_of):
    controller = load_controller(run_of("swing-up"))
    points, turn = inside(controller.problem, 50), np.array([2 * np.pi, 0])
    assert controller(points - 3 * turn) == pytest.approx(controller(points), abs=1e-9)
    assert controller.contains(points + turn).all()
    run = ttgc.simulate(controller.problem, controller, [3, 0] + 2 * turn, 20)
    assert (np.cos(run.states[-1, 0]), run.left_box) == (pytest.approx(1), False)


def test_the_loop_settles_at_each_set_point_with_no_offset(run_of):
    controller = load_controller(run_of("tanks-levels"))
    problem, levels = controller.problem, np.array([[10.5, 13.5], [12.9, 11.2]])
    run = ttgc.simulate(
        problem,
        controller,
        [5, 15, 2, 9],
        5000,
        p=levels[0],
        steps={2500: {"level1": 12.9, "level2": 11.2}},
        times=[2499, 5000],
    )
    assert controller.varying == ("level1", "level2")
    assert run.states[:, :2] == pytest.approx(levels, abs=1e-6)
    assert np.array_equal(run.p, levels)
    x = run.states[0]
    assert np.array_equal(
        controller(x, levels), [controller(x, levels[0]), controller(x, {"level1": 12.9, "level2": 11.2})]
    )
    assert controller(x) == pytest.approx(controller(x, [12.6, 13]), rel=1e-14)
    assert controller.contains(x, [[12, 12], [14, 12]]).tolist() == [True, False]
    for p, message in (([1.0], "level1, level2"), ({"g": 1}, "list it in"), ([np.nan, 12], "finite")):
        with pytest.raises(ttgc.InputError, match=message):
            controller(x, p)


def test_a_gain_that_is_wrong_at_rest_for_some_parameters_is_found():
    problem = ttgc.Problem(
        lambda x, u, p: p["a"] * x + u, states=1, controls=1, domain=(-1, 1), parameters={"a": 0}, varying={"a": (0, 2)}
    )
    starts, share = sluggish_starts(ttgc.Controller(replace(LoopLaw.lqr(problem), schedule=None)), 0)
    assert 0.6 < share < 0.9
    assert (1 - starts[:, 1] < np.hypot(1, starts[:, 1]) / 2).all()
    controller = ttgc.synthesize(problem, max_paths=400, verdict_starts=20).controller
    assert controller([1e-6], [1.9]) == pytest.approx([-1e-6 * (1.9 + np.hypot(1, 1.9))], rel=0.05)


def test_unreachable_starts_are_counted_and_skipped():
    problem = ttgc.Problem(lambda x, u: x + u, states=1, controls=1, domain=(-1.1, 1.1), bounds=1)
    result = ttgc.synthesize(problem, max_paths=200)
    assert (result.converged, result.verdict.settled) == (True, 1)
    assert result.verdict.unreachable == (np.abs(result.verdict.paths.starts) >= 1).mean() > 0
    assert result.unsolved > 0


def test_a_fit_that_falls_short_names_the_starts_and_is_no_worse_than_lqr():
    result = ttgc.synthesize(example("van-der-pol"), max_paths=24, gap=1e-3)
    assert (result.stop_reason, result.verdict.is_worse_than_lqr) == ("max_paths", False)
    assert result.paths <= 24
    assert "Raise max_paths or gap. The worst starts: x=" in result.advice


def test_auto_keeps_sdre_where_that_meets_the_gap():
    problem = ttgc.problems.cucker_smale(3)
    auto, named = ttgc.synthesize(problem), ttgc.synthesize(problem, sampler="sdre", verdict_starts=0)
    assert (auto.converged, auto.paths, auto.samples, named.verdict) == (True, 0, named.samples, None)
    assert auto.verdict.gap_p90 < 1e-3


def test_a_box_fit_keeps_its_own_result_whatever_the_verdict():
    result = ttgc.synthesize(example("pendulum"), tol=1e-3)
    assert result.converged
    assert result.verdict.gap_p90 > 0.1


@pytest.mark.parametrize(
    ("own", "given", "kind"),
    [
        ({}, {"seed": 1, "max_rank": 9, "gap": 0.1}, "auto"),
        ({}, {"sampler": "auto", "tol": 1e-3}, "box"),
        ({}, {"max_samples": 100}, "box"),
        ({"origin": "none"}, {}, "box"),
        ({"tol": 0.1}, {"sampler": "paths"}, "paths"),
        ({"sampler": "paths", "max_paths": 99}, {"tol": 0.1}, "box"),
        ({}, {"sampler": "paths", "tol": 0.1}, "tol belongs to the box fit"),
        ({}, {"max_paths": 99, "nodes": 5}, "max_paths belongs to the closed-loop fit"),
        ({}, {"verdict_starts": 0}, "only a box fit can do without a verdict"),
    ],
)
def test_the_settings_choose_the_kind_of_fit(own, given, kind):
    problem = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1), fit=own)
    if " " not in kind:
        assert SynthesisOptions.for_problem(problem, given).asks_for == kind
        return
    with pytest.raises(ttgc.InputError, match=kind):
        ttgc.synthesize(problem, **given)


def test_own_starts_are_split_whatever_their_order_and_repeats():
    problem = example("f8")
    given = inside(problem, 100)
    starts, again = Starts(problem, given), Starts(problem, np.vstack([given[::-1], given]))
    parts = [starts(use, 65, 0) for use in (Use.VERDICT, Use.HELD_OUT, Use.FITTED)]
    assert sorted(np.vstack(parts).tolist()) == sorted(given.tolist())
    assert np.array_equal(parts[0], again(Use.VERDICT, 65, 0))
    assert not set(starts(Use.FITTED, 200, 1, used=65)[:, 0]) & set(given[:, 0])
    with pytest.raises(ttgc.InputError, match="too few"):
        Starts(problem, given[[0, 1, 2] * 9])


def test_a_pde_is_fitted_from_its_own_starts_and_knows_them():
    problem = ttgc.load_problem(f"{EXAMPLES}/burgers.py:burgers", {"points": 24})
    profiles = problem.fit["starts"]
    result = ttgc.synthesize(problem, starts=profiles[:200], max_paths=200)
    assert (result.converged, result.verdict.starts) == (True, 40)
    assert result.verdict.lqr_gap_p90 > 0.05
    assert result.controller.contains(profiles[200:]).mean() > 0.98
    assert not result.controller.contains(0.2 * inside(problem, 50)).any()
    assert ttgc.assess(problem, result.controller).summary() == result.verdict.summary()
