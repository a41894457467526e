"""Paths across narrow features, ripples and kinks, against the Hamilton-Jacobi-Bellman equation and other solvers."""

import numpy as np
import pytest
from measuring import inside
from scipy.integrate import quad, solve_ivp
from support import example

import ttgc
from ttgc.samplers.paths.collocation.search import solve_paths
from ttgc.samplers.paths.collocation.survey import sharp_states

STARTS = np.array([[0.75], [0.8], [1.0], [0.505], [-0.7]])


def bump(x, centre, width):
    return np.maximum(1 - (2 * (x - centre) / width) ** 2, 0) ** 2


def scalar_plant(drift=lambda x: 0 * x, gain=lambda x: 1 + 0 * x, extra=lambda x: 0 * x):
    """dx/dt = drift + gain u with the cost x^2 + extra + u^2, and the slope of its value function."""

    def slope(x):
        return 2 * (drift(x) + np.sign(x) * np.sqrt(drift(x) ** 2 + gain(x) ** 2 * (x * x + extra(x)))) / gain(x) ** 2

    problem = ttgc.Problem(
        lambda x, u: [drift(x[0]) + gain(x[0]) * u[0]], states=1, controls=1, domain=(-1, 1),
        extra=lambda x, u: extra(x[0]),
    )  # fmt: skip
    return problem, slope


def value(slope, x):
    return quad(slope, 0, x, points=np.linspace(0, x, 200), limit=2000)[0]


SCALAR_PLANTS = {
    "band": {"extra": lambda x: 100 * bump(x, 0.5, 0.04)},
    "narrowest band": {"extra": lambda x: 2000 * bump(x, 0.23, 0.02)},
    "faint band": {"extra": lambda x: 3 * bump(x, 0.6, 0.02)},
    "push": {"drift": lambda x: 20 * bump(x, 0.3, 0.02)},
    "pull": {"drift": lambda x: -5 * bump(x, 0.55, 0.03)},
    "weak spot": {"gain": lambda x: 1 - 0.9 * bump(x, 0.45, 0.02)},
    "ripple": {"drift": lambda x: -0.5 * np.sin(24 * x)},
    "fine ripple": {"drift": lambda x: 0.3 * np.sin(60 * x)},
}


@pytest.mark.parametrize("name", SCALAR_PLANTS)
def test_a_scalar_plant_has_the_value_that_solves_its_hjb_equation(name):
    problem, slope = scalar_plant(**SCALAR_PLANTS[name])
    paths = solve_paths(problem, STARTS)
    assert paths.costs == pytest.approx([value(slope, x) for x in STARTS[:, 0]], rel=3e-4)
    assert paths.gradients[:, 0, 0] == pytest.approx(slope(STARTS[:, 0]), rel=0.02, abs=2e-3)


def test_the_band_and_the_ripple_have_their_known_values():
    for name, start, exact in ("band", 0.75, 1.0586), ("ripple", 0.8, 0.87176):
        problem, _ = scalar_plant(**SCALAR_PLANTS[name])
        assert ttgc.PathSampler(problem)([start])[0] == pytest.approx(exact, rel=2e-4)


def test_bands_in_two_states_are_both_seen():
    """The states are independent, so their values add."""
    bands = (lambda x: 100 * bump(x, 0.5, 0.04)), (lambda x: 10 * bump(x, -0.3, 0.03))
    problem = ttgc.Problem(
        lambda x, u: u, states=2, controls=2, domain=(-1, 1), extra=lambda x, u: bands[0](x[0]) + bands[1](x[1])
    )
    starts = np.array([[0.75, 0.4], [0.2, -0.8], [0.9, -0.4], [0.6, -0.9]])
    slopes = [scalar_plant(extra=band)[1] for band in bands]
    exact = [value(slopes[0], a) + value(slopes[1], b) for a, b in starts]
    assert solve_paths(problem, starts).costs == pytest.approx(exact, rel=1e-3)


def cogging():
    return ttgc.Problem(
        lambda x, u: [x[1], u[0] - 0.5 * x[1] - 0.5 * np.sin(24 * x[0])], states=2, controls=1, Q=[1, 0.1],
        domain=[[-1.5, 1.5], [-1, 1]],
    )  # fmt: skip


def test_every_start_of_an_axis_with_cogging_has_a_path_that_obeys_the_hjb_equation():
    problem = cogging()
    starts = np.vstack([[-1.48792, 0.744354], inside(problem, 40)])
    paths = solve_paths(problem, starts)
    assert paths.solved.all()
    controls, gradients = paths.controls[:, 0], paths.gradients[:, 0]
    running = starts**2 @ [1, 0.1] + controls[:, 0] ** 2
    assert -(gradients * problem.dynamics(starts, controls)).sum(axis=1) == pytest.approx(running, rel=0.05, abs=5e-3)


def test_a_tank_may_run_dry():
    """While the lower tank is too full the pump stays off, so the upper one empties, where its root has no slope."""

    def rates(x, u):
        between = 0.5 * np.sqrt(np.maximum(x[0], 0))
        return [u[0] - between, between - 0.2 * np.sqrt(np.maximum(x[1], 0))]

    def coasting(_, x):
        return [*rates(x, [0]), 0.1 * (x[0] - 0.16) ** 2 + 10 * (x[1] - 1) ** 2 + 0.5 * 0.2**2]

    problem = ttgc.Problem(
        rates, states=["upper", "lower"], controls=["pump"], Q=[0.1, 10], R=0.5, domain=[[0, 1], [0.2, 2]],
        equilibrium={"upper": 0.16, "lower": 1, "pump": 0.2}, bounds=(0, 1),
    )  # fmt: skip
    paths = solve_paths(problem, np.vstack([[0.1, 1.9], [0, 0.5], inside(problem, 40)]))
    assert paths.solved.all() and np.isfinite(paths.table).all()
    *dry, spent = solve_ivp(coasting, (0, 1.5), [0.1, 1.9, 0], rtol=1e-8).y[:, -1]
    assert abs(dry[0]) < 1e-4
    assert paths.costs[0] == pytest.approx(spent + solve_paths(problem, np.array([dry])).costs[0], rel=5e-4)


def test_only_states_with_a_sharp_feature_become_anchors():
    assert sharp_states(cogging()) == (0,)
    assert [sharp_states(example(name)) for name in ("cart-pole", "swing-up", "cstr")] == [()] * 3
