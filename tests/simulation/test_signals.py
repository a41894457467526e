"""Runs under signals that move, with sensors, a window and a dead time, against SciPy's integrator."""

import signal

import numpy as np
import pytest
from oracle import sampled_run

import ttgc
from ttgc.kernels.integration import Stepping
from ttgc.simulation.runs import run_from, trace_states
from ttgc.simulation.scenarios import Scenarios, run_scenarios

HOLD, SAMPLES, WINDOW = 0.1, 36, 3
PENDULUM = """
states = ["theta", "omega"]
controls = ["u"]
sample_time = 0.1
delay = {delay}
[parameters]
aim = 0
load = 0
[varying]
aim = [-1, 1]
[preview]
aim = 0.3
[disturbances]
load = [-0.3, 0.3]
[dynamics]
theta = "omega"
omega = "u + load - sin(theta) - 0.5*omega"
[equilibrium]
theta = "aim"
u = "free"
[measurements]
angle = "theta"
push = "omega + load"
[noise]
angle = 0.01
[cost]
Q = [4, 1]
R = 0.5
change = 0.2
extra = "(omega - rate(aim))^2"
[rates]
aim = 1
u = [-2, 1]
[bounds]
omega = 2
[domain]
theta = [-1.5, 1.5]
omega = [-1, 1]
"""
TIMES = HOLD * np.arange(SAMPLES + 1)
TABLE = np.column_stack([np.interp(TIMES, [0, 0.5, 1.5, 2], [0.2, 0.2, 0.9, 0.6]), np.where(TIMES < 1.15, 0.1, -0.2)])
START = np.array([0.5, -0.3])


def pendulum(tmp_path, delay):
    (path := tmp_path / "pendulum.toml").write_text(PENDULUM.format(delay=delay))
    return ttgc.load_problem(path)


def law(y, p, *, last, ahead):
    return np.sin(p[:1]) + 1.5 * (ahead[-1] - y[0]) - y[1] + 0.1 * last


def oracle(delay, seed=None, *, first=None):
    """Without a seed the law knows the state."""
    noise = np.random.default_rng(seed).normal(size=(SAMPLES, 2)) * [0.01, 0]

    def feedback(k, x, last):
        ahead = TABLE[np.minimum(np.arange(k + 1, k + 1 + WINDOW), SAMPLES), :1]
        y = x if seed is None else x + [0, TABLE[k, 1]] + noise[k]
        return law(y, TABLE[k], last=last, ahead=ahead)

    def cost(x, u, p, following):
        rate = (following[0] - p[0]) / HOLD
        return 4 * (x[0] - p[0]) ** 2 + x[1] ** 2 + 0.5 * (u[0] - np.sin(p[0]) + p[1]) ** 2 + (x[1] - rate) ** 2

    def dynamics(x, u, p):
        return [x[1], u[0] + p[1] - np.sin(x[0]) - 0.5 * x[1]]

    first = np.sin(TABLE[0, 0]) if first is None else first
    return sampled_run(
        dynamics, cost, feedback, START, TABLE, HOLD, first=first, delay=delay, moves=(-0.2, 0.1), change=0.2
    )


@pytest.mark.parametrize("delay", [0, 0.1, 0.23, 0.3])
def test_a_scenario_and_a_simulation_agree_with_scipy(tmp_path, delay):
    problem = pendulum(tmp_path, delay)
    states, commands, cost = oracle(delay, seed=0)
    scenarios = Scenarios(START[None], TABLE[None, :25], SAMPLES, np.array([0]))
    runs = run_scenarios(problem, law, scenarios, Stepping(1e-7))
    assert runs.states[0] == pytest.approx(states, abs=1e-6)
    assert runs.controls[0] == pytest.approx(commands, abs=1e-6)
    assert runs.spent[0, -1] == pytest.approx(cost, rel=1e-6)
    assert runs.offsets[0] == pytest.approx((np.abs(states[-3:].mean(axis=0) - [0.6, 0]) / [1.5, 1]).max(), abs=1e-6)
    assert runs.excesses[0] == pytest.approx(np.abs(states[:, 1]).max() / 2 - 1, abs=0.01)
    signals = {"time": [0, 0.5, 1.15, 1.5, 2], "aim": [0.2, 0.2, 0.655, 0.9, 0.6], "load": [0.1, 0.1, -0.2, -0.2, -0.2]}
    run = ttgc.simulate(problem, law, START, TIMES[-1], times=TIMES, signals=signals)
    assert run.states == pytest.approx(states, abs=1e-7)
    assert run.p == pytest.approx(TABLE)
    assert run.cost == pytest.approx(cost, rel=1e-7)


def test_a_start_with_later_parameters_runs_under_them_from_a_known_state(tmp_path):
    problem = pendulum(tmp_path, 0.04)
    start = np.r_[START, 0.3, TABLE[:25].ravel()]
    runs = run_from(problem, law, start[None], 0.0, Stepping(1e-7), rows=SAMPLES + 1)
    states, _, cost = oracle(0.04, first=0.3)
    assert trace_states(problem, start, runs.traces[0])[:, :2] == pytest.approx(states, abs=1e-6)
    assert runs.traces[0, -1, -1] == pytest.approx(cost, rel=1e-6)


def test_each_run_has_a_memory_of_its_own_and_is_told_no_disturbance(tmp_path):
    lives = []

    class Counting:
        def start(self):
            lives.append([])
            return self

        def step(self, y, p):
            lives[-1].append(p.tolist())
            return [0.0]

    scenarios = Scenarios(np.array([START, START]), np.array([TABLE, TABLE]), 5)
    run_scenarios(pendulum(tmp_path, 0), Counting(), scenarios)
    assert [life[:5] for life in lives if life] == [TABLE[:5, :1].tolist()] * 2


def test_a_scenario_that_diverges_has_no_cost_and_no_offset(tmp_path):
    scenarios = Scenarios(START[None], TABLE[None], SAMPLES)
    runs = run_scenarios(pendulum(tmp_path, 0), lambda y, p: [np.nan], scenarios)
    assert (runs.costs[0], runs.offsets[0]) == (np.inf, np.inf)


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"time": [0, 1], "aim": [0, 1.2]}, r"aim is 1.2 at time 1, outside its range, -1 to 1.*widen \[varying\] aim"),
        ({"time": [0, 1], "load": [0, -1]}, r"widen \[disturbances\] load"),
        ({"time": [0, 1, 1.1], "aim": [0, 0, 0.5]}, "between the times 1 and 1.1, faster than its rate, 1"),
        ({"time": [0, 2, 1], "aim": [0, 0, 0]}, "goes back from 2 to 1"),
        ({"time": [0, 1], "aims": [0, 0]}, "Did you mean 'aim'"),
        ({"time": [0, 1], "aim": [0]}, "one value for each of the 2 times"),
        ({"aim": [0]}, "expected columns by name"),
    ],
)
def test_signals_that_the_problem_does_not_allow_are_refused(tmp_path, signals, message):
    with pytest.raises(ttgc.InputError, match=message):
        ttgc.simulate(pendulum(tmp_path, 0), law, START, signals=signals)


def test_ctrl_c_is_not_lost_between_the_compiled_run_and_a_python_feedback(tmp_path):
    problem = pendulum(tmp_path, 0)
    ttgc.simulate(problem, law, START, 1)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        for _ in range(8):
            signal.setitimer(signal.ITIMER_VIRTUAL, 0.03)
            with pytest.raises(KeyboardInterrupt):
                ttgc.simulate(problem, law, START, 5000)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, before)
