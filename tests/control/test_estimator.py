"""The estimator, against textbook filters and simulated plants."""

import ctypes
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hasty import shorten_training
from support import compiled_c, example

import ttgc
from ttgc.control.controller import law_of
from ttgc.control.estimator.estimator import Estimator, Tuning
from ttgc.control.estimator.model import SampleModel
from ttgc.control.layout import Status
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.scenarios import draw_scenarios
from ttgc.export.c_source import c_source
from ttgc.simulation.scenarios import Scenarios, run_scenarios
from ttgc_storage import load_controller, save_controller


def lqg(problem, **tuning):
    chosen = Tuning.usual(problem)._replace(**tuning)
    estimator = Estimator.of(SampleModel(problem, chosen.steps), chosen)
    return ttgc.Controller(replace(LoopLaw.lqr(problem), estimator=estimator))


def spring(**keys):
    keys = {"measurements": ["q"], "noise": 0.01, "disturbances": {"load": (-2, 2)}, "sample_time": 0.1} | keys
    return ttgc.Problem(
        lambda x, u, p: [x[1], -2 * x[0] - 0.3 * x[1] + u[0] + p["load"]],
        states=["q", "v"], controls=["u"], domain=(-1, 1), parameters={"load": 0}, equilibrium={"u": "free"}, **keys,
    )  # fmt: skip


def estimates(running):
    return np.array(list(running.estimate.values()))


def test_a_linear_plant_gets_the_lqg_controller_of_two_riccati_equations(monkeypatch):
    shorten_training(monkeypatch)
    F, B, H = np.array([[1, 0.1, 0.005], [0.05, 1, 0.1], [0, 0, 1]]), np.array([[0.005], [0.1], [0]]), np.eye(1, 3)
    problem = ttgc.Problem(
        lambda x, u, p: F[:2, :2] @ x + B[:2, 0] * (u[0] + p["load"]),
        states=["q", "v"], controls=["u"], domain=(-1, 1), Q=[4, 1], R=0.5, discrete=True, equilibrium={"u": "free"},
        parameters={"load": 0}, disturbances={"load": (-1, 1)}, measurements=["q"], noise=0.02,
    )  # fmt: skip
    result = ttgc.synthesize(problem)
    tuning = law_of(result.controller).estimator.tuning
    P = scipy.linalg.solve_discrete_are(F[:2, :2], B[:2], np.diag([4, 1]), 0.5)
    K = np.r_[np.linalg.solve(0.5 + B[:2].T @ P @ B[:2], B[:2].T @ P @ F[:2, :2])[0], 1]
    S = scipy.linalg.solve_discrete_are(F.T, H.T, np.diag([tuning.state_drift] * 2 + [*tuning.drifts]) ** 2, 0.02**2)
    L = S[0] / (S[0, 0] + 0.02**2)
    running, w, guess, controls = result.controller.start(), np.array([0.3, 0, 0.4]), np.zeros(3), []
    for noise in np.random.default_rng(0).uniform(-0.02, 0.02, 900):
        u = running.step([w[0] + noise])
        guess = guess + L * (w[0] + noise - guess[0])
        controls.append((u[0], -K @ guess))
        w, guess = F @ w + B @ u, F @ guess + B @ u
    ours, theirs = np.array(controls[600:]).T
    assert np.abs(ours - theirs).max() < 0.02 * theirs.std()


@pytest.mark.parametrize("delay", [0, 0.04, 0.1, 0.24, 0.3])
def test_it_is_the_textbook_filter_through_dead_time_overrides_and_lost_measurements(delay):
    problem = spring(measurements=["q", "v"], noise=[0.01, 0.2], delay=delay)
    field = np.array([[0, 1, 0, 0], [-2, -0.3, 1, 1], [0] * 4, [0] * 4])
    tick = scipy.linalg.expm(0.02 * field)[:3]
    F = np.linalg.matrix_power(tick[:, :3], 5)
    running, random = lqg(problem).start(), np.random.default_rng(1)
    w, guess, P = np.array([0.3, -0.2, 0.5]), np.zeros(3), np.diag([1, 1, 4]) / 3
    under_way, applied = [0.0] * round(delay / 0.02), None
    for sample in range(200):
        is_seen = random.random(2) > 0.3 * (sample < 60 or sample > 180)
        y = np.where(is_seen, w[:2] + problem.sensors.noise * random.uniform(-1, 1, 2), np.nan)
        u = running.step(y, applied=applied)
        H = np.eye(2, 3)[is_seen]
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + np.diag(problem.sensors.noise[is_seen] ** 2))
        guess, P = guess + gain @ (y[is_seen] - H @ guess), P - gain @ H @ P
        assert estimates(running) == pytest.approx(guess, abs=1e-9 if sample < 60 else 1e-4)
        assert bool(running.status & Status.SKIPPED) != is_seen.all()
        applied = random.normal(size=1) if sample % 7 == 3 else None
        under_way += [(u if applied is None else applied)[0]] * 5
        for _ in range(5):
            acting = under_way.pop(0)
            w, guess = tick @ np.r_[w, acting], tick @ np.r_[guess, acting]
        P = F @ P @ F.T + np.diag([1e-4, 1e-4, 0.03 * 2]) ** 2


def test_a_jump_is_followed_at_once_although_the_drift_is_slow():
    problem = spring()
    signals = np.repeat([[[0.0], [1.5]]], [200, 1], axis=1)
    runs = run_scenarios(problem, lqg(problem, drifts=(0.001,)), Scenarios(np.zeros((1, 2)), signals, 220, np.ones(1)))
    assert runs.controls[0, 150:200].std() < 0.01
    assert runs.controls[0, 215:].mean() == pytest.approx(-1.5, abs=0.25)  # a plain filter would be at -0.4


def pendulum(**measurements):
    return ttgc.Problem(
        lambda x, u, p: [x[1], (np.sin(x[0]) + u[0] + p["load"]) / p["inertia"]],
        states=["theta", "omega"], controls=["u"], angles=["theta"], domain=[(-3.2, 3.2), (-2, 2)], sample_time=0.05,
        parameters={"load": 0, "inertia": 1}, disturbances={"load": (-0.5, 0.5), "inertia": (0.2, 2)},
        equilibrium={"u": "free"}, measurements=measurements, noise=0.002,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("sensors", "read"),
    [
        ({"degrees": lambda x: 180 / np.pi * x[0]}, lambda theta: [np.degrees(theta) % 360]),
        ({"sine": lambda x: np.sin(x[0]), "cosine": lambda x: np.cos(x[0])}, lambda t: [np.sin(t), np.cos(t)]),
    ],
)
@pytest.mark.parametrize("first", [-2.5, 0.4, 2.9])
def test_an_angle_is_followed_over_many_turns_and_an_inertia_is_learned(sensors, read, first):
    running = lqg(pendulum(**sensors), is_extended=True, steps=2).start()
    theta, omega, u = first, 1.0, None
    for sample in range(600):
        running.step(read(theta), applied=u)
        seen = (running.estimate["theta"] - theta + np.pi) % (2 * np.pi) - np.pi, running.estimate["omega"] - omega
        assert sample < 40 or np.abs(seen).max() < 0.1
        u = [0.5 * (3 - omega) + np.sin(0.1 * sample)]
        for _ in range(50):
            theta += 0.0005 * omega
            omega += 0.001 * (np.sin(theta) + u[0] + 0.3) / 0.6
            theta += 0.0005 * omega
    assert theta > 60 and abs(running.estimate["theta"]) <= np.pi
    assert estimates(running)[2:] == pytest.approx([0.3, 0.6], abs=0.02)


@pytest.mark.parametrize("wild", [1e300, -1e30, -50.0, np.inf])
def test_nothing_latches_after_a_wild_measurement(wild):
    problem = example("tanks-two-gauges")
    running, y = lqg(problem).start(), problem.equilibrium[:2] / 2
    for sample in range(400):
        u = running.step([wild, y[1]] if sample == 20 else y, applied=problem.holding)
        assert (u >= 0.5).all() and (u <= 8).all()
    assert u == pytest.approx(problem.holding, abs=0.01) and not running.status


def test_a_disturbance_beyond_its_range_is_flagged():
    problem = spring()
    scenarios = Scenarios(np.zeros((2, 2)), np.array([[[2.0]], [[3.5]]]), 200, np.arange(2))
    flags = run_scenarios(problem, lqg(problem), scenarios).flags[:, 100:] & Status.OUTSIDE
    assert not flags[0].any() and flags[1].all()


@pytest.mark.parametrize("name", ["cstr-feed", "cart-pole-encoders"])
def test_a_constant_disturbance_leaves_no_offset(name):
    problem = example(name)
    corners = np.array([[problem.family.lower], [problem.family.upper]])
    scenarios = Scenarios(np.tile(problem.equilibrium, (2, 1)), corners, 600)
    assert run_scenarios(problem, lqg(problem), scenarios).offsets.max() < 1e-5


def test_a_saved_estimator_gives_the_same_controls():
    controller = lqg(example("cstr-feed"), is_extended=True, steps=2, drifts=(0.01, 0.1))
    save_controller(controller, "run")
    runs = [each.start() for each in (controller, load_controller("run"), pickle.loads(pickle.dumps(controller)))]
    for y in np.random.default_rng(0).normal([324.5, 0.659], [0.3, 0.003], (30, 2)):
        assert len({running.step(y).tobytes() for running in runs}) == 1


LOOP = """
/* The spring of the tests in a closed loop. The load changes every 1000 samples, and one measurement in 97 is lost. */
double worst_error(long samples)
{
    ttgc_state state;
    double q = 0, v = 0, worst = 0;
    unsigned long seed = 1;
    float y, u;
    ttgc_start(&state);
    for (long k = 0; k < samples; k++) {
        seed = (seed * 1103515245 + 12345) % 2147483648;
        y = k % 97 ? (float)(q + 2e-6 * ((double)seed / 2147483648.0 - 0.5)) : NAN;
        ttgc_update(&state, &y, 0, 0, &u);
        for (int step = 0; step < 4; step++) {
            q += 0.0125 * v;
            v += 0.025 * (-2 * q - 0.3 * v + u + (double)(k / 1000 % 3 - 1));
            q += 0.0125 * v;
        }
        if (k % 1000 > 500 && !(fabs(q) <= worst))
            worst = fabs(q);
    }
    return worst;
}
"""


def exported(controller, single, more=""):
    for name, text in c_source(law_of(controller), single=single).files.items():
        Path(name).write_text(text + more * name.endswith(".c"))
    return compiled_c(".")


def test_single_precision_stays_sound_over_millions_of_samples_of_a_sharp_sensor():
    library = exported(lqg(spring(noise=1e-6), is_extended=True), True, LOOP)
    library.worst_error.restype = ctypes.c_double
    assert library.worst_error(ctypes.c_long(3_000_000)) < 1e-3


@pytest.mark.parametrize(("name", "is_extended"), [("pendulum-angle", True), ("cart-pole-encoders", False)])
def test_c_follows_python_through_a_scenario_with_lost_measurements(name, is_extended):
    problem = example(name)
    controller = lqg(problem, is_extended=is_extended)
    scenarios = draw_scenarios(problem, 1, 3)
    measurements = run_scenarios(problem, controller, scenarios).measurements[0].copy()
    measurements[[0, 50, 51, -9], 0] = np.nan
    library, running = exported(controller, False), controller.start()
    state, u = np.full(4000, np.nan), np.empty(1)
    library.ttgc_start(state.ctypes)
    for y, p in zip(measurements, scenarios.at_samples()[0, :, : len(problem.signals.told)]):
        flags = library.ttgc_update(state.ctypes, y.ctypes, p.ctypes, None, u.ctypes)
        assert u == pytest.approx(running.step(y, p), abs=1e-7)
        assert flags == running.status
    assert library.ttgc_self_test() == 0
