"""Preview and dead time, against dense least squares, and the C against Python."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from support import cli, compiled_c

import ttgc
from ttgc.control.layout import Status
from ttgc.control.loop_law import LoopLaw
from ttgc.errors import InputError
from ttgc.evaluation.starts import Starts, Use
from ttgc.synthesis.loop.filter_design import first_filter
from ttgc_storage import load_controller, save_controller

HOLD = 0.1
FIELD = np.array([[0, 1, 0, 0, 0], [0.5, -0.3, 2, 0, 1]])  # in [x | v | u | place | slope]
REST = np.array([[1, 0], [0, 0], [-0.25, -0.5]])  # [x | v | u] at rest, in the place and the slope
WEIGHTS = np.diag([4.0, 0.5, 0.1])
CHANGE = 0.02
LINEAR = """
states = ["x", "v"]
controls = ["u"]
sample_time = 0.1
delay = {delay}
[parameters]
place = 0
slope = 0
[varying]
place = [-1, 1]
slope = [-1, 1]
[preview]
place = 1.2
slope = 0.7
[dynamics]
x = "v"
v = "0.5*x - 0.3*v + 2*u + slope"
[cost]
Q = [4, 0.5]
R = 0.1
change = 0.02
extra = "3*(v - rate(place))^2"
[equilibrium]
x = "place"
u = "free"
[domain]
x = [-2, 2]
v = [-2, 2]
"""


def problem_of(text):
    Path("plant.toml").write_text(text)
    return ttgc.load_problem("plant.toml")


def flow(time):
    """The state after that time, from [x | v | u | place | slope]."""
    return scipy.linalg.expm(time * np.vstack([FIELD, np.zeros((3, 5))]))[:2]


def least_squares_controls(start, signals, whole, part, samples=90):
    """The optimal controls of the linear plant, as one dense problem. Each quantity is a row of slopes in [u | 1]."""
    signals = signals[np.minimum(np.arange(samples + 1), len(signals) - 1)]
    one = np.eye(samples + 1)[-1:]
    sent = np.vstack([np.tile(REST[2] @ signals[0] * one, (whole + 1, 1)), np.eye(samples + 1)[:-1]])
    x = np.array(start)[:, None] * one
    rows = [CHANGE**0.5 * np.diff(sent, axis=0)]
    nodes, shares = np.polynomial.legendre.leggauss(5)
    for k, (p, following) in enumerate(pairwise(signals)):
        for u, time in ((sent[k], part), (sent[k + 1], HOLD - part)):
            point = np.vstack([x, u, p[:, None] * one])
            for node, share in zip(time * (nodes + 1) / 2, time * shares / 2):
                y = np.vstack([flow(node) @ point, u])
                errors = WEIGHTS**0.5 @ (y - (REST @ p)[:, None] * one)
                rows += [share**0.5 * errors, (3 * share) ** 0.5 * (y[1] - (following - p)[0] / HOLD * one)]
            x = flow(time) @ point
    rows = np.vstack([*rows, 30 * (x - (REST[:2] @ signals[-1])[:, None] * one)])
    return np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=None)[0]


def window(signals, k, rows):
    return signals[np.minimum(np.arange(k + 1, k + 1 + rows), len(signals) - 1)]


@pytest.mark.parametrize(("whole", "part"), [(0, 0), (0, 0.04), (3, 0), (4, 0.05), (9, 0), (13, 0)])
def test_a_linear_plant_gets_the_exact_lq_controls(whole, part):
    problem = problem_of(LINEAR.format(delay=whole * HOLD + part))
    signals = np.random.default_rng(1).uniform(-1, 1, (13, 2))
    signals[8:, 1] = signals[7, 1]  # so all of it is within each signal's preview from the first sample
    x = np.array([0.4, -0.2])
    exact = least_squares_controls(x, signals, whole, part)
    running = ttgc.Controller(LoopLaw.lqr(problem)).start()
    sent = [REST[2] @ signals[0]] * (whole + 1)
    for k in range(25):
        p, ahead = signals[min(k, 12)], window(signals, k, 12)
        ahead[7:, 1] = np.nan  # past its own preview
        sent.append(running.step(x, p, ahead=ahead).item())
        assert not running.status & Status.SKIPPED
        x = flow(HOLD - part) @ np.r_[flow(part) @ np.r_[x, sent[k], p], sent[k + 1], p]
    np.testing.assert_allclose(sent[whole + 1 :], exact[:25], atol=1e-6)


def test_a_flat_window_is_no_window_and_a_bad_one_is_flagged():
    controller = ttgc.Controller(LoopLaw.lqr(problem_of(LINEAR.format(delay=0))))
    x, p = [0.3, 0.1], np.array([0.2, -0.4])
    flat = np.tile(p, (12, 1))
    assert controller.start().step(x, p, ahead=flat) == controller.start().step(x, p)
    assert controller(x, p, last=REST[2:] @ p) == pytest.approx(controller.start().step(x, p))
    for entry, flag in ((np.nan, Status.SKIPPED), (1.5, Status.OUTSIDE), (1e308, Status.OUTSIDE)):
        running, ahead = controller.start(), flat.copy()
        ahead[3, 0] = entry
        assert np.isfinite(running.step(x, p, ahead=ahead)).all()
        assert running.status == flag
    with pytest.raises(InputError, match=r"shape \(12, 2\).*place, slope"):
        controller.start().step(x, p, ahead=flat.T)


def test_starts_keep_their_signals_ranges_rates_and_previews():
    problem = problem_of(LINEAR.format(delay=0.2) + "[rates]\nplace = [-0.5, 2]\n")
    starts = Starts(problem)(Use.FITTED, 300, 0)
    tables = starts[:, problem.order :].reshape(300, 11, 2)
    rates = np.diff(tables, axis=1) / HOLD
    assert np.abs(tables).max() <= 1
    np.testing.assert_allclose([rates[..., 0].min(), rates[..., 0].max()], [-0.5, 2], atol=1e-4)
    assert rates[:, :5, 1].any() and not rates[:, 5:, 1].any()
    assert 20 < (~rates.any(axis=(1, 2))).sum() < 150
    np.testing.assert_array_equal(Starts(problem)(Use.FITTED, 7, 0), starts[:7])


GATE = """
states = ["x", "v"]
controls = ["u"]
sample_time = 0.1
delay = 0.35
[parameters]
place = 0
most = 2
[varying]
place = [-1, 1]
most = [0.3, 2]
[preview]
place = 1.5
most = 1.5
[dynamics]
x = "v"
v = "u - 0.5*v^3"
[cost]
Q = [10, 0.1]
R = 0.1
[equilibrium]
x = "place"
[domain]
x = [-1.5, 1.5]
v = [-1, 1]
[bounds]
u = 4
[constraints]
speed = "v <= most"
"""


def gate_scenario(controller):
    """The speed limit falls just when the cart wants to be fastest. Returns the inputs, controls, flags and excess."""
    signals = np.tile([-1.0, 2.0], (60, 1))
    signals[20:] = [1, 0.3]
    running, x, sent = controller.start(), np.array([-1.0, 0.0]), [0.0] * 4
    inputs, flags, excess = [], [], -np.inf
    for k, p in enumerate(signals):
        inputs.append((x.copy(), p, window(signals, k, 15)))
        sent.append(running.step(x, p, ahead=inputs[-1][2]).item())
        flags.append(running.status)
        for u in np.repeat(sent[k : k + 2], 100):
            excess = max(excess, x[1] - p[1])
            x += HOLD / 200 * np.array([x[1], u - 0.5 * x[1] ** 3])
    return inputs, sent[4:], flags, excess


def test_the_filter_acts_before_a_limit_that_is_coming_and_c_follows_python():
    problem = problem_of(GATE)
    lqr = LoopLaw.lqr(problem)
    assert gate_scenario(ttgc.Controller(lqr))[3] > 0.5
    safety = replace(first_filter(problem, steps=2), spans=np.array([1.0, 1, 2, 2, 2]))
    save_controller(ttgc.Controller(replace(lqr, safety=safety)), "saved")
    inputs, controls, flags, excess = gate_scenario(load_controller("saved"))
    assert excess <= 0
    assert min(k for k, each in enumerate(flags) if each & Status.FILTERED) < 20 - 4

    assert cli("export", "saved", "--c", "c").status == 0
    library = compiled_c("c")
    state, u = np.empty(100), np.empty(1)
    library.ttgc_start(state.ctypes)
    for (x, p, ahead), control, flag in zip(inputs, controls, flags):
        assert library.ttgc_update(state.ctypes, x.ctypes, p.ctypes, ahead.ctypes, u.ctypes) == flag
        assert u == pytest.approx(control, abs=1e-7)
    library.ttgc_start(state.ctypes)
    library.ttgc_update(state.ctypes, x.ctypes, p.ctypes, None, u.ctypes)
    assert u == pytest.approx(load_controller("saved").start().step(x, p), abs=1e-9)


@pytest.mark.parametrize("preview", ["", "[preview]\nplace = 1\n"])
def test_the_flags_name_the_limit_that_moved_the_target(preview):
    text = GATE.replace("[preview]\nplace = 1.5\nmost = 1.5\n", preview).replace("u = 4", "u = 4\nx = [-2, 0.5]")
    running = ttgc.Controller(LoopLaw.lqr(problem_of(text))).start()
    for place, limit in ((0.2, None), (0.9, "[bounds] x"), (0, None)):
        running.step([0, 0], {"place": place})
        assert (bool(running.status & Status.TARGET_MOVED), running.moved_by) == (bool(limit), limit)
