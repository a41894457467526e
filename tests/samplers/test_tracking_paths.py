"""Paths under moving signals, against dense solutions of the same problems and IPOPT's optima."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import EXAMPLES

import ttgc
from ttgc.reading.problem_file import problem_from_tables
from ttgc.reading.text import read_toml
from ttgc.samplers.paths.records import POINTS
from ttgc.samplers.paths.tracking import TrackingSampler

HOLD = 0.1
REFERENCE = np.r_[np.full(5, 0.2), np.linspace(0.2, -0.6, 15), np.full(12, -0.6), 0.5]


def spring(delay):
    tables = {
        "states": ["x", "v"], "controls": ["u"], "sample_time": HOLD, "delay": delay,
        "parameters": {"r": 0}, "varying": {"r": [-1, 1]}, "preview": {"r": 1},
        "dynamics": {"x": "v", "v": "u - 2*x - v"}, "equilibrium": {"x": "r", "u": "2*r"},
        "cost": {"Q": [9, 0], "R": 0.04, "change": 0.01, "extra": "(v - rate(r))^2"},
        "domain": {"x": [-2, 2], "v": [-2, 2]},
    }  # fmt: skip
    return problem_from_tables(tables, {}, "spring")


def least_squares(start, reference, delay, samples=120):
    """The spring's cost and controls. Each number is a row of factors of [controls | 1]."""
    r = np.r_[reference, np.full(samples + 1 - len(reference), reference[-1])]
    *controls, one = np.eye(samples + 1)
    late = round(2 * delay / HOLD)  # in half samples
    acting = [2 * r[0] * one] * late + [u for u in controls for _ in range(2)]
    residuals = list(0.1 * np.diff([2 * r[0] * one, *controls], axis=0))
    field = np.array([[0, 1, 0], [-2, -1, 1], [0, 0, 0]]) * HOLD / 2
    places, weights = np.polynomial.legendre.leggauss(4)
    flows = [scipy.linalg.expm(field * share) for share in (*(places + 1) / 2, 1)]
    state = np.outer(start, one)
    for half in range(2 * samples):
        k, y = half // 2, np.vstack([state, acting[half]])
        for flow, weight in zip(flows, weights):
            x, v, u = flow @ y
            errors = 3 * (x - r[k] * one), v - (r[k + 1] - r[k]) / HOLD * one, 0.2 * (u - 2 * r[k] * one)
            residuals += list(np.sqrt(weight * HOLD / 4) * np.array(errors))
        state = flows[-1][:2] @ y
    matrix = np.array(residuals)
    best, cost = np.linalg.lstsq(matrix[:, :-1], -matrix[:, -1], rcond=None)[:2]
    return cost[0], best


def points_of(sampler, states, tables):
    problem, tables = sampler.problem, np.array(tables, float)[..., None]
    return sampler.points(problem.starts_at(np.array(states, float), tables[:, 0])[:, : problem.order], tables)


@pytest.mark.parametrize("delay", [0, 0.05, 0.25, 0.3])
def test_a_linear_plant_has_the_exact_cost_and_controls(delay):
    sampler = TrackingSampler(spring(delay), len(REFERENCE), waits=True)
    starts = [0.7, -0.4], [0.2, 0]  # the second is the first equilibrium
    paths = sampler.paths(points_of(sampler, starts, [REFERENCE] * 2))
    for row, start in enumerate(starts):
        cost, controls = least_squares(start, REFERENCE, delay)
        assert paths.costs[row] == pytest.approx(cost, rel=2e-4)
        assert paths.controls[row, :, 0] == pytest.approx(controls[:POINTS], abs=2e-3)
    assert paths.times[0] == pytest.approx(HOLD * np.arange(POINTS))


def test_each_point_is_the_start_of_the_path_under_the_rest_of_the_table():
    sampler = TrackingSampler(spring(0.05), len(REFERENCE))
    points = points_of(sampler, [[0.7, -0.4]], [REFERENCE])
    paths, later = sampler.paths(points), 9
    table = np.r_[REFERENCE[later:], np.full(later, REFERENCE[-1])][None, :, None]
    assert sampler.parameters(points)[0, later] == table[0, 0]
    nudges = np.vstack([np.zeros(3), 0.01 * np.eye(3), -0.01 * np.eye(3)])
    rests = sampler.paths(sampler.points(paths.states[0, later] + nudges, table.repeat(7, axis=0)))
    assert rests.costs[0] == pytest.approx(paths.values[0, later], rel=2e-4)
    for labels, values in (paths.gradients, rests.costs), (paths.gains[:, :, 0], rests.controls[:, 0, 0]):
        assert labels[0, later] == pytest.approx((values[1:4] - values[4:]) / 0.02, abs=3e-3)


def test_a_flat_table_gives_the_ordinary_path():
    problem = spring(0.05)
    states = np.array([[0.7, -0.4], [0.3, 0]])
    sampler = TrackingSampler(problem, 3)
    ordinary = ttgc.PathSampler(problem).paths(problem.starts_at(states, np.full((2, 1), 0.3)))
    assert sampler.paths(points_of(sampler, states, [[0.3] * 3] * 2)).costs == pytest.approx(ordinary.costs, 4e-4, 1e-9)


@pytest.mark.parametrize("equations", [{"dynamics": {"x": "u"}}, {"next": {"x": "x + 0.1*u"}}])
def test_each_sample_has_the_limits_of_its_own_signals(equations):
    """A wall comes with the reference, and goes again. The control's bound shrinks with it, and its rates differ."""
    tables = {
        "states": ["x"], "controls": ["u"], "sample_time": HOLD, "parameters": {"r": 0}, "varying": {"r": [0, 1]},
        "equilibrium": {"x": "r"}, "cost": {"Q": 1, "R": 0.1}, "domain": {"x": [-1, 2]},
        "bounds": {"u": "0.5 + 0.4*r"}, "rates": {"u": [-2, 5]}, "constraints": {"wall": "x <= r + 0.1"},
    }  # fmt: skip
    r = np.r_[np.ones(16), np.zeros(6), np.ones(45)]
    is_map = "next" in equations

    def states(u):
        return 1 + HOLD * np.r_[0, np.cumsum(u)]

    def cost(u):
        z, move = states(u)[:-1] - r, HOLD * u
        return (z**2 + 0.1 * u**2).sum() if is_map else HOLD * (z**2 + z * move + move**2 / 3 + 0.1 * u**2).sum()

    def slacks(u):
        ends, moves = [states(u)[:-1]] + [states(u)[1:]] * (not is_map), np.diff(u, prepend=0)
        return np.concatenate([*(r + 0.098 - x for x in ends), moves + 2 * HOLD, 5 * HOLD - moves])

    best = scipy.optimize.minimize(
        cost, 0 * r, bounds=np.outer(0.5 + 0.4 * r, [-1, 1]), constraints={"type": "ineq", "fun": slacks}, tol=1e-9
    )
    sampler = TrackingSampler(problem_from_tables(tables | equations, {}, "wall"), 23)
    paths = sampler.paths(points_of(sampler, [[1]], [r[:23]]))
    assert best.success and paths.inside.all()
    assert paths.costs[0] == pytest.approx(best.fun, rel=5e-4)
    assert paths.controls[0, :, 0] == pytest.approx(best.x[:POINTS], abs=0.01)


def test_a_cart_that_is_sent_from_place_to_place_costs_what_ipopt_finds():
    tables = read_toml(EXAMPLES / "cart-pole-50hz.toml")
    tables |= {"varying": {"place": [-1, 1]}, "equilibrium": {"x": "place"}}
    tables["parameters"]["place"] = 0
    sampler = TrackingSampler(problem_from_tables(tables, {}, "cart"), 234)
    places = np.repeat([0.590858, -0.316459, 0.6924, -0.584791], [33, 167, 33, 1])
    paths = sampler.paths(points_of(sampler, [[0.699603, 0.025802, -0.021374, -0.138956]], [places]))
    assert paths.costs[0] == pytest.approx(281.4909, rel=5e-4)
