from functools import cache

import numpy as np
import pytest
import scipy.linalg
from baselines import shuffled_flock
from measuring import inside, relative
from support import ROOT, differences

import ttgc
from ttgc import problems
from ttgc.evaluation.baselines import direct_feedback, lqr_feedback, random_starts
from ttgc.reading.loading import BUILT_IN
from ttgc.synthesis.box.trials import trial_cost


@cache
def flock(agents, **options):
    return ttgc.synthesize(problems.cucker_smale(agents), verdict_starts=0, **options)


def paper_start(d):
    return 0.4 * np.arange(d) / d


@pytest.mark.parametrize(("agents", "cost"), [(2, 0.1500895), (5, 0.2076897), (10, 0.2284078), (20, 0.2390515)])
def test_closed_loop_costs_match_the_references(agents, cost):
    problem, start = problems.cucker_smale(agents), paper_start(2 * agents)
    direct = direct_feedback(problem, ttgc.SDRESampler(problem))
    assert ttgc.simulate(problem, direct, start, 10).cost == pytest.approx(cost, abs=1e-7)
    assert ttgc.simulate(problem, flock(agents, tol=2e-3).controller, start, 10).cost == pytest.approx(cost, abs=2e-6)


@cache
def built_in(name):
    problem = ttgc.load_problem(name, {"points": 8} if name == "allen-cahn" else {})
    return problem, ttgc.synthesize(problem, tol=5e-3)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_reported_error_is_honest(name):
    problem, result = built_in(name)
    points = inside(problem, 100 if problem.is_bounded else 300)
    exact = (ttgc.PMPSampler if problem.is_bounded else ttgc.SDRESampler)(problem)(points)[1]
    fitted = result.controller.gradient(points)
    error = max(relative(fitted, exact), relative(problem.steer(points, fitted), problem.steer(points, exact)))
    assert result.converged
    assert result.error / 2 < error < 2 * result.error


def test_few_samples_whatever_the_order_of_the_states():
    base, (problem, order) = problems.cucker_smale(10), shuffled_flock(10)
    ordered, shuffled, points = flock(10, tol=2e-3), ttgc.synthesize(problem, tol=2e-3), inside(base, 200)
    assert ordered.samples <= 8000
    assert shuffled.samples <= 1.5 * ordered.samples
    assert relative(shuffled.controller(points[:, order]), base.steer(points, ttgc.SDRESampler(base)(points)[1])) < 2e-3


def test_the_default_controller_is_lqr_at_the_origin_and_reaches_it():
    result, problem = flock(20, tol=2e-3), problems.cucker_smale(20)
    A, B = problem.linearisation
    gain = 20 * B.T @ scipy.linalg.solve_continuous_are(A, B, problem.Q, problem.R)
    assert np.abs(result.controller(np.zeros(40))).max() < 1e-15
    assert relative(differences(result.controller, np.zeros((1, 40)))[0], -gain) < 1e-8
    assert np.abs(ttgc.simulate(problem, result.controller, paper_start(40), 30).states[-1]).max() < 1e-9
    assert result.error < 1.1 * min(step.error for step in result.history)


@pytest.mark.parametrize("origin", ["lqr-box", "tt-box"])
def test_two_boxes_bring_the_state_closer(origin):
    problem, options = problems.cucker_smale(3), {"method": "cross", "tol": 1e-2, "nodes": 5}
    plain, boxed = (
        np.abs(ttgc.simulate(problem, flock(3, origin=kind, **options).controller, paper_start(6), 30).states[-1]).max()
        for kind in ("none", origin)
    )
    assert boxed < 1e-3 * plain


def test_outside_the_box_is_mild_and_known():
    problem = problems.van_der_pol()
    controller, near = ttgc.synthesize(problem, sampler="sdre").controller, np.array([2.1, -2.1])
    assert (controller.contains(near), controller.contains(near / 2)) == (False, True)
    assert controller(near) == pytest.approx(direct_feedback(problem, ttgc.SDRESampler(problem))(near), rel=0.05)
    assert controller(1e6 * near) == pytest.approx(1e5 * controller(10 * near), rel=1e-9)
    assert ttgc.simulate(problem, controller, 2 * near).left_box


def test_a_bounded_controller_beats_the_papers_cost_and_keeps_its_bound():
    problem, result = built_in("two-d-bounded")
    assert 80.909 < ttgc.simulate(problem, result.controller, [2, 2], 10).cost <= 81.1451
    assert np.abs(result.controller(100 * inside(problem, 200))).max() <= 25


def test_a_known_value_function_with_a_state_dependent_input():
    """By converse optimality V = x1^2 / 2 + x2^2."""

    def dynamics(x, u):
        gain = np.cos(2 * x[0]) + 2
        return [x[1] - x[0], -x[0] / 2 - x[1] * (1 - gain**2) / 2 + gain * u[0]]

    problem = ttgc.Problem(dynamics, states=2, controls=1, domain=(-1, 1))
    controller, points = ttgc.synthesize(problem, sampler="pmp").controller, inside(problem, 50)
    assert relative(controller.value(points), points**2 @ [0.5, 1]) < 1e-4
    assert relative(controller(points)[:, 0], -(np.cos(2 * points[:, 0]) + 2) * points[:, 1]) < 1e-4
    assert settles(problem, ttgc.synthesize(problem, sampler="sdre").controller, 4)


@pytest.mark.parametrize("source", ["levitation.py:problem", "satellite.toml"])
def test_the_examples_stabilise(source):
    problem = ttgc.load_problem(ROOT / "examples" / source)
    result = ttgc.synthesize(problem, method="auto")
    assert result.converged
    assert result.controller(problem.equilibrium) == pytest.approx(problem.holding, abs=1e-12)
    assert settles(problem, result.controller, 6)
    assert (np.abs(result.controller(problem.equilibrium + 50 * inside(problem, 50))) <= problem.bounds).all()


@pytest.mark.parametrize("sampler", ["sdre", "pmp"])
def test_units_and_offsets_do_not_change_the_controller(sampler):
    units, rest, base = np.array([1e-3, 1e3]), np.array([5e-3, -2e3]), problems.two_d()

    def dynamics(x, u):
        z = (x - rest) / units
        return units * np.array([z[1], z[0] ** 3 + u[0] - 7])

    problem = ttgc.Problem(
        dynamics,
        states=["a", "b"],
        controls=["u"],
        Q=0.5 / units**2,
        R=0.5,
        equilibrium={"a": rest[0], "b": rest[1], "u": 7},
        domain=rest[:, None] + np.outer(units, [-0.5, 1]),
    )
    points = inside(problem, 40)
    z = (points - rest) / units
    exact = (ttgc.PMPSampler if sampler == "pmp" else ttgc.SDRESampler)(base)(z)[1]
    assert relative(ttgc.synthesize(problem, sampler=sampler).controller(points) - 7, base.steer(z, exact)) < 2e-3


def test_under_noise_auto_ends_by_itself_and_is_no_worse_than_cross():
    problem = problems.cucker_smale(2)
    points = inside(problem, 300)
    exact = problem.steer(points, ttgc.SDRESampler(problem)(points)[1])
    auto, cross = flock(2, noise=1e-2), flock(2, noise=1e-2, method="cross")
    assert auto.stop_reason == "noise"
    assert relative(auto.controller(points), exact) <= relative(cross.controller(points), exact)


@pytest.mark.parametrize("weight", [0, 1e-4, 1])
def test_the_cross_has_the_papers_accuracy_in_two_dimensions(weight):
    result = ttgc.synthesize(problems.two_d(), method="cross", nodes=14, rank=3, tol=1e-4, gradient_weight=weight)
    assert result.error < 5e-5


def test_a_diverging_run_has_no_finite_cost():
    run = ttgc.simulate(problem := problems.two_d(), lqr_feedback(problem), [2, 2])
    assert (run.diverged, run.cost) == (True, np.inf)
    assert np.isfinite(run.states).all()


def settles(problem, controller, count):
    return all(trial_cost(problem, controller, start) < np.inf for start in random_starts(problem, count))
