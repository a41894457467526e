"""Preview, disturbances, sensors, rates and dead time, as a problem holds them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from support import cli

import ttgc
from ttgc.kernels.plant import compiled
from ttgc_flows.sweeps.experiment import cases_of

CART = """
states = ["x", "v"]
controls = ["force"]
sample_time = 0.1
delay = 0.33

[parameters]
gain = 1
place = 0
load = 0
bias = 0
sigma = 0.01
mass = 2

[varying]
gain = [0.5, 2]
place = [-1, 1]

[preview]
place = 0.7

[disturbances]
load = [-0.3, 0.3]
bias = [-0.1, 0.1]

[definitions]
lag = "v - rate(place)"
reading = "2*x + bias"

[dynamics]
x = "v"
v = "(gain*force + load)/mass"

[measurements]
gauge = "reading"
speed = "v"

[noise]
gauge = "sigma"

[rates]
place = 2
force = [-50, 20]

[cost]
Q = [1, 0]
R = 0.1
extra = "lag^2"

[equilibrium]
x = "place"
force = "-load/gain"

[domain]
x = [-2, 2]
v = [-3, 3]
"""


def written(*changes):
    text = CART
    for old, new in zip(changes[::2], changes[1::2]):
        assert old in text
        text = text.replace(old, new)
    Path("cart.toml").write_text(text)
    return "cart.toml"


def in_python():
    return ttgc.Problem(
        lambda x, u, p: [x[1], (p["gain"] * u[0] + p["load"]) / p["mass"]],
        states=["x", "v"], controls=["force"], domain=[(-2, 2), (-3, 3)], sample_time=0.1, delay=0.33, Q=[1, 0], R=0.1,
        parameters={"gain": 1, "place": 0, "load": 0, "bias": 0, "mass": 2},
        varying={"gain": (0.5, 2), "place": (-1, 1)}, preview={"place": 0.7},
        disturbances={"load": (-0.3, 0.3), "bias": (-0.1, 0.1)}, rates={"place": 2, "force": (-50, 20)},
        measurements={"gauge": lambda x, p: 2 * x[0] + p["bias"], "speed": "v"}, noise={"gauge": 0.01},
        extra=lambda x, u, p: (x[1] - p["rate(place)"]) ** 2,
        equilibrium=lambda p: {"x": p["place"], "force": -p["load"] / p["gain"]},
    )  # fmt: skip


@pytest.mark.parametrize("source", ["file", "python"])
def test_the_keys_are_read_and_survive_a_record_and_other_parameters(source):
    problem = ttgc.load_problem(written()) if source == "file" else in_python()
    heavier = ttgc.load_problem(written(), {"mass": 3}) if source == "file" else problem.with_parameters({"mass": 3})
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.line_digest == problem.line_digest != heavier.line_digest
    for each in (problem, copy, heavier, problem.with_timing(None, 0.33)):
        signals, sensors = each.signals, each.sensors
        assert (signals.told, signals.disturbances) == (("gain", "place"), ("load", "bias"))
        assert (signals.previewed, signals.ahead, signals.rates[1].tolist()) == ((1,), (7,), [-2, 2])
        assert (each.delay, each.dead_samples, each.loop.delay) == (0.33, 3, 0.03)
        assert (each.numbers.falls.item(), each.numbers.rises.item()) == (50, 20)
        assert (sensors.names, sensors.noise.tolist()) == (("gauge", "speed"), [0.01, 0])
        assert sensors.tape(np.array([[1, 2, 1, 0, 0, 0.25]])).ravel().tolist() == [2.25, 2]
        assert signals.rate_cost(np.array([[0, 3, 0, 1, 0, 0, 0, 1.0]])).item() == (3 - 1) ** 2 - 3**2
    assert problem.with_timing(0.2, None).signals.window == 4


def test_a_context_holds_the_target_and_the_rates():
    context = compiled(in_python()).contexts(np.array([[2, 0.5, 0.2, 0]]), np.array([[1.5]]))
    assert context[0] == pytest.approx([2, 0.5, 0.2, 0, 0.5, 0, -0.1, 0, 0, 1.5])


@pytest.mark.parametrize(
    "delay, samples, remainder", [(0.05, 0, 0.05), (0.1, 0, 0.1), (0.15, 1, 0.05), (0.3, 3, 0), (0.7, 7, 0)]
)
def test_a_delay_is_split_into_whole_samples_and_a_remainder(delay, samples, remainder):
    problem = ttgc.Problem(lambda x, u: u, states=1, controls=1, domain=(-1, 1), sample_time=0.1, delay=delay)
    assert (problem.dead_samples, problem.loop.delay, problem.needs_last) == (samples, remainder, bool(remainder))


def test_paths_are_shared_by_problems_that_differ_only_around_the_policy():
    changes = [(), ("0.01", "0.02"), ('speed = "v"', ""), ("0.33", "0.53"), ("0.7", "0.9"), ("place = 2", "place = 3")]
    problems = [ttgc.load_problem(written(*change)) for change in changes]
    assert len({problem.digest for problem in problems}) == 1
    assert len({problem.line_digest for problem in problems}) == len(changes)
    for change in [("[-50, 20]", "[-40, 20]"), ("v - rate(place)", "v - 2*rate(place)")]:
        assert ttgc.load_problem(written(*change)).digest != problems[0].digest


def test_noise_is_an_axis_of_a_sweep():
    tables = {"problem": written(), "noise": {"speed": [0, 0.5]}, "parameters": {"sigma": [0.25]}}
    cases = cases_of(tables, Path())
    noises = [ttgc.load_problem(case.problem, case.parameters).sensors.noise.tolist() for case in cases]
    assert (noises, cases[1].axes) == ([[0.25, 0], [0.25, 0.5]], {"noise.speed": 0.5})


def test_a_measured_angle_has_its_period():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["a", "w"], controls=1, domain=(-3, 3), sample_time=0.1, angles=["a"],
        measurements={"degrees": lambda x: np.degrees(x[0]), "sine": lambda x, u: np.sin(x[0]), "w": "w"},
    )  # fmt: skip
    assert problem.sensors.turns == pytest.approx([360, 0, 0])


def test_a_window_of_another_shape_is_refused():
    problem = in_python()
    assert problem.checked_window(range(7)).shape == (7, 1)
    for window in (np.zeros(8), np.zeros((1, 7)), np.zeros((7, 2)), ["a"] * 7):
        with pytest.raises(ttgc.InputError, match=r"expected shape \(7, 1\).* with place"):
            problem.checked_window(window)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("place = 0.7", "mass = 0.7", "[preview] mass: it does not vary. Give it a range in [varying]"),
        ("place = 0.7", "load = 0.7", "[preview] load: a disturbance is never told"),
        ("place = 0.7", "x = 0.7", "[preview]: unknown varying parameter 'x'"),
        ("place = 0.7", "place = -1", "[preview] place: it must be 0 or more"),
        ("place = 0.7", "place = 700", "[preview] place: 700 spans 7,000 samples"),
        ("place = 0.7", 'place = "gain"', "[preview] place: it is fixed when the controller is fitted"),
        ("rate(place)", "rate(gain)", "rate(gain): rate takes the name of a parameter in [preview]"),
        ('x = "v"', 'x = "lag"', "[dynamics] x: rate takes"),
        ('x = "v"', 'x = "v + sin(t)"', "must not depend on time. Make what changes a parameter"),
        ("bias = [", "gain = [0, 2]\nbias = [", "[disturbances] gain: it is in [varying] too"),
        ("load = [-0.3, 0.3]", "load = [0.1, 0.3]", "[disturbances] load: [0.1, 0.3] does not hold the default"),
        ("2*x + bias", "2*x", "[disturbances] bias: nothing depends on it"),
        ('gauge = "sigma"', "gage = 1", "[noise]: unknown measurement 'gage'. Did you mean 'gauge'?"),
        ('gauge = "sigma"', 'gauge = "-sigma"', "[noise] gauge: it must be 0 or more"),
        ('speed = "v"', 'speed = "force"', "[measurements] speed: it depends on a control"),
        ('speed = "v"', 'speed = "mass"', "[measurements] speed: it depends on no state"),
        ('speed = "v"', 'speed = "sqrt(v)"', "[measurements] speed: it is NaN or infinite at"),
        ("[-50, 20]", "[50, 20]", "[rates] force: expected one positive number, or [down, up]"),
        ("[-50, 20]", "[-50, 20, 1]", "[rates] force: expected one positive number, or [down, up]"),
        ("place = 2", "mass = 2", "[rates] mass: it does not vary"),
        ("place = 2", 'place = "gain"', "[rates] place: a signal's rate cannot follow"),
        ("sample_time = 0.1\ndelay = 0.33", "", "it needs a sample time"),
    ],
)
def test_a_mistake_gets_its_file_key_and_cause(old, new, message):
    ran = cli("check", written(old, new))
    assert (ran.status, "cart.toml" in ran.err) == (2, True)
    assert message in ran.err


def test_the_box_fit_asks_for_paths():
    with pytest.raises(ttgc.InputError, match="the sampler `paths` is needed"):
        ttgc.synthesize(in_python(), sampler="sdre")
