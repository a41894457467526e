"""What the sensors cannot tell apart is named."""

import numpy as np
import pytest
from support import cli, example, variant

import ttgc
from ttgc.model.detectability import check_detectable


@pytest.mark.parametrize(
    ("name", "changes", "told"),
    [
        ("cart-pole-encoders", ['position = "x"', 'position = "v"'], "cannot see x."),
        ("pendulum-angle", ["pi*theta", "pi*omega", '"pi/2"', "1"], "cannot tell theta and load apart"),
        ("cstr-feed", ["T0 = [346, 354]", "T0 = [346, 354]\nc0 = [0.99, 1.01]"], "cannot tell c, T0 and c0 apart"),
    ],
)
@pytest.mark.parametrize("command", ["check", "fit"])
def test_what_the_sensors_cannot_tell_apart_is_named(name, changes, told, command):
    ran = cli(command, variant(name, *changes), *["--out", "run"] * (command == "fit"))
    assert ran.status == 2
    assert all(
        words in " ".join(ran.err.split()) for words in ("mine.toml", "[measurements]", told, "Add a measurement")
    )


@pytest.mark.parametrize("name", ["discs", "quadrotor-wind", "tanks-two-gauges", "two-mass-drive"])
def test_the_examples_are_detectable(name):
    check_detectable(example(name))


def check_lags(pole, **keys):
    problem = ttgc.Problem(
        lambda x, u, p: [u[0] - x[0], u[0] + pole * p["size"] * x[1]],
        states=["a", "b"], controls=1, domain=(-1, 1), parameters={"size": 1}, sample_time=0.1, **keys,
    )  # fmt: skip
    check_detectable(problem)


def test_a_state_may_go_unseen_only_if_it_decays():
    check_lags(-2, measurements=["a"])
    with pytest.raises(ttgc.InputError, match="cannot see b"):
        check_lags(2, measurements=["a"])


def test_a_disturbance_that_does_nothing_at_the_equilibrium_may_go_unseen():
    check_lags(2, measurements=["b"], disturbances={"size": (0.5, 1.5)})


def test_a_sensor_without_a_slope_sees_nothing():
    with pytest.raises(ttgc.InputError, match="cannot see b"):
        check_lags(2, measurements={"cosine": lambda x: np.cos(x[1])})
