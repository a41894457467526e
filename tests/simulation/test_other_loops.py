"""Runs under delay, lag, noise and on other plants, against closed forms and an independent simulation."""

import numpy as np
import pytest
import scipy.linalg

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.baselines import lqr_feedback
from ttgc.evaluation.margins import margins_of

INTEGRATOR = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1))
NAMES = {"states": ["x"], "controls": ["u"], "domain": (-1, 1)}


def lqr(problem):
    return ttgc.Controller(LoopLaw.lqr(problem))


def pendulum(**loop):
    return ttgc.Problem(
        lambda x, u: [x[1], np.sin(x[0]) + u[0]], states=2, controls=1, domain=(-1, 1), bounds=2.5, **loop
    )


def pendulum_cost(problem, controller, start, delay, lag, step=0.005):
    """Classical Runge-Kutta steps of [x | actuator | cost], on a grid that holds every sample and every arrival."""

    def rates(y, command):
        u = y[2] if lag else command
        return np.array([y[1], np.sin(y[0]) + u, (command - y[2]) / lag if lag else 0, y[0] ** 2 + y[1] ** 2 + u**2])

    y = np.r_[start, 0, 0]
    under_way = [0.0] * round(delay / step)
    last = 0.0
    for k in range(round(14 / step)):
        if k % round(problem.sample_time / step) == 0:
            new = controller(y[:2], last=[last])[0]
            y[3] += 0.1 * (new - last) ** 2
            last = new
        under_way.append(last)
        command = under_way.pop(0)
        a = rates(y, command)
        b = rates(y + step / 2 * a, command)
        c = rates(y + step / 2 * b, command)
        y = y + step / 6 * (a + 2 * b + 2 * c + rates(y + step * c, command))
    return y[3]


@pytest.mark.parametrize(("delay", "lag"), [(0.03, 0), (0.1, 0), (0.23, 0), (0, 0.02), (0.12, 0.1)])
def test_delay_and_lag_agree_with_an_independent_simulation(delay, lag):
    problem = pendulum(sample_time=0.1, delay=0.03, change=0.1, rates=8)
    controller = lqr(problem)
    start = [0.6, 0.2]
    exact = pendulum_cost(problem, controller, start, delay, lag)
    verdict = ttgc.assess(problem, controller, [start], delay=delay, lag=lag)
    assert (verdict.costs[0], verdict.lqr_costs[0]) == pytest.approx((exact, exact), rel=1e-3)
    assert verdict.optimal == ttgc.assess(problem, controller, [start]).optimal
    for feedback in (controller, lqr_feedback(problem)):
        assert ttgc.simulate(problem, feedback, start, 14, delay=delay, lag=lag).cost == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("delay", [0.1, 0.5, 1.2])
def test_a_delay_in_continuous_time_has_its_closed_form(delay):
    """For dx/dt = -x(t - delay), the integral of x^2 is that of the delay Lyapunov equation. So is that of u^2."""
    exact = np.cos(delay) / (1 - np.sin(delay))
    assert ttgc.assess(INTEGRATOR, lqr(INTEGRATOR), [[1]], delay=delay).costs[0] == pytest.approx(exact, rel=5e-3)


def test_a_lag_in_continuous_time_has_the_cost_of_its_lyapunov_equation():
    exact = scipy.linalg.solve_continuous_lyapunov(np.array([[0, 1], [-2, -2]]).T, -np.eye(2))[0, 0]
    assert ttgc.assess(INTEGRATOR, lqr(INTEGRATOR), [[1]], lag=0.5).costs[0] == pytest.approx(exact, rel=3e-3)
    assert ttgc.simulate(INTEGRATOR, np.negative, [1], 8, lag=0.5).cost == pytest.approx(exact, rel=3e-3)


@pytest.mark.parametrize("loop", [{}, {"sample_time": 0.2}])
def test_another_plant_leaves_its_offset_and_not_its_own_optimum(loop):
    def biased(bias):
        return ttgc.Problem(lambda x, u: u + bias, equilibrium={"u": "free"}, Q=7, **NAMES)

    problem = ttgc.Problem(lambda x, u: u, **NAMES, **loop)
    starts = [[0.0], [-0.8], [0.5]]
    verdict = ttgc.assess(problem, lambda x: -2 * x, starts, plant=biased(0.2))
    assert (verdict.settled, verdict.offset_max, verdict.offset_median) == pytest.approx((1, 0.1, 0.1), rel=1e-3)
    assert verdict.lqr_offset_max == pytest.approx(0.2 / problem.gain[0, 0], rel=1e-3)
    assert verdict.optimal[2] == pytest.approx(0.25 * problem.lqr[0, 0], rel=1e-3)
    run = ttgc.simulate(problem, lambda x: -2 * x, [0.5], 48 * problem.time_constant, plant=biased(0.2))
    assert (run.states[-1, 0], run.cost) == pytest.approx((0.1, verdict.costs[2]), rel=5e-3)
    assert ttgc.assess(problem, lambda x: -2 * x, starts, plant=biased(1.2)).settled == 0
    same = ttgc.assess(problem, lambda x: -2 * x, starts[1:], plant=problem)
    assert same.costs == pytest.approx(ttgc.assess(problem, lambda x: -2 * x, starts[1:]).costs, rel=1e-3)


def test_a_plant_is_matched_by_name_and_a_limit_cycle_has_not_settled():
    def oscillator(order, damping):
        def dynamics(x, u):
            at = dict(zip(order, x))
            rates = {"x": at["v"], "v": -at["x"] + damping(at["x"]) * at["v"] + u[0]}
            return [rates[name] for name in order]

        return ttgc.Problem(dynamics, states=list(order), controls=1, domain=(-1, 1))

    problem = oscillator("xv", lambda x: -1)
    costs = [
        ttgc.assess(problem, lqr(problem), 2, plant=oscillator(order, lambda x: -1)).costs for order in ("xv", "vx")
    ]
    assert costs[0] == pytest.approx(costs[1])
    assert ttgc.assess(problem, lqr(problem), 2, plant=oscillator("vx", lambda x: 1 - 100 * x**2)).settled == 0


def test_noise_leaves_the_spread_of_its_difference_equation():
    """x' = (1 - h) x - h n has the variance h sigma^2 / (2 - h)."""
    spread = 0.05 * np.sqrt(0.5 / 1.5)
    verdict = ttgc.assess(INTEGRATOR, np.negative, 2, sample_time=0.5, noise=0.05)
    assert (verdict.settled, verdict.offset_max) == pytest.approx((1, spread), rel=0.25)
    run = ttgc.simulate(INTEGRATOR, np.negative, [0], 400, times=np.arange(800) / 2, sample_time=0.5, noise=0.05)
    assert run.states.std() == pytest.approx(spread, rel=0.1)
    assert ttgc.assess(INTEGRATOR, lambda x: 0.05 - x, 2, noise=0.05).settled == 0


def test_the_margins_of_a_linear_loop_are_the_classical_ones():
    """LQR of dx/dt = x + u has the gain k = 1 + sqrt 2. Runs that settle in time need a little less than stability."""
    problem = ttgc.Problem(lambda x, u: x + u, **NAMES)
    margins = margins_of(ttgc.assess(problem, lqr(problem), 2), None, 1)
    k = 1 + np.sqrt(2)
    assert 0.8 < margins.delay.value / (np.arccos(1 / k) / np.sqrt(k**2 - 1)) < 1
    assert 0.65 < margins.lag.value < 1
    least, most = margins.gains[0]
    assert 1 / k < least.value <= 0.5
    assert (most.value, most.beyond, margins.noisy_failures) == (4, None, 0)


def test_a_map_is_simulated_as_a_sum_over_its_samples():
    problem = ttgc.Problem(lambda x, u: 0.9 * x + u, discrete=True, sample_time=0.5, **NAMES)
    run = ttgc.simulate(problem, lambda x: -0.4 * x, [1], 2)
    assert run.times.tolist() == [0, 0.5, 1, 1.5, 2]
    assert run.states[:, 0] == pytest.approx(0.5 ** np.arange(5))
    assert run.cost == pytest.approx(1.16 * (0.25 ** np.arange(4)).sum())
    late = ttgc.simulate(problem, lambda x: -0.4 * x, [1], 40, delay=0.5, times=[0, 0.7, 1])
    assert late.states[:, 0] == pytest.approx([1, 0.9, 0.41])
    assert ttgc.assess(problem, lambda x: -0.4 * x, [[1]], delay=0.5).costs[0] == pytest.approx(late.cost, rel=1e-4)


def test_a_simulation_keeps_rates_follows_steps_and_reports_a_passed_limit():
    problem = ttgc.Problem(
        lambda x, u: u, **NAMES, sample_time=0.1, rates=1, bounds={"x": (-1.2, 1.2)}, parameters={"to": 0.0},
        varying={"to": (-0.5, 0.5)}, equilibrium=lambda p: {"x": p["to"]},
    )  # fmt: skip
    run = ttgc.simulate(problem, lambda x: [5.0], [1], 1, times=[0, 0.1, 0.25, 1])
    assert run.controls[:, 0] == pytest.approx([0.1, 0.2, 0.3, 1])
    assert (run.states[-1, 0], run.excesses["x"]) == pytest.approx((1.55, 0.35 / 1.2))
    run = ttgc.simulate(problem, lqr(problem), [0], 12, steps={1.05: {"to": 0.4}})
    assert not run.controls[run.times < 1.099].any()
    assert run.states[-1, 0] == pytest.approx(0.4, abs=1e-3)


def test_a_stiff_sampled_plant_is_simulated():
    problem = ttgc.Problem(lambda x, u: [x[1], 1e6 * (u[0] - x[1])], states=2, controls=1, domain=(-1, 1))
    run = ttgc.simulate(problem, lambda x: -x[:1], [1, 0], 1, sample_time=0.5)
    assert run.states[-1, 0] == pytest.approx(0.25, rel=1e-4)


def test_mistakes_in_a_loop_are_named():
    map_ = ttgc.Problem(lambda x, u: x + u, discrete=True, **NAMES)
    for problem, options, message in (
        (INTEGRATOR, {"delay": -1}, "delay: it must be 0 or more"),
        (INTEGRATOR, {"delay": 1e12}, "unit of time"),
        (INTEGRATOR, {"lag": np.nan}, "lag: it must be finite"),
        (INTEGRATOR, {"noise": 5}, "For 1%, give 0.01"),
        (INTEGRATOR, {"plant": "file.toml"}, "load_problem"),
        (INTEGRATOR, {"plant": map_}, "it has no state 'x1'"),
        (map_, {"plant": ttgc.Problem(lambda x, u: u, **NAMES)}, r"both \[next\]"),
        (map_, {"delay": 0.5}, "whole samples"),
        (map_, {"lag": 1}, "no time between samples"),
        (map_, {"sample_time": 2}, "only its own"),
    ):
        with pytest.raises(ttgc.InputError, match=message):
            ttgc.assess(problem, np.negative, 1, **options)
